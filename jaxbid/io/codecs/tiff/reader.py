"""From a TIFF series to a picture."""

import math
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from jaxbid.io.codecs.curves import profile_curve
from jaxbid.io.codecs.orientation import ORIENTATION, upright
from jaxbid.io.codecs.tiff import exif, imagej, ome
from jaxbid.io.codecs.tiff.series import INCOMPLETE, Series, opened
from jaxbid.io.codecs.tiff.windows import on_disk
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_header, check_kind, check_length
from jaxbid.io.notes import widened_note
from jaxbid.io.picture import Picture

XMP = 700
NO_DATA = 42113
# With the rational polynomials of satellite scenes.
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 50844)
_COLOURS: dict[int, Any] = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.MINISWHITE: "grey",
    PHOTOMETRIC.PALETTE: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}


def read(path: Path, series: int | None) -> Picture:
    with opened(path, series) as chosen:
        file, stack = chosen.file, chosen.stack
        _colour(stack.keyframe)
        check_header(stack.shape, stack.dtype)
        _check_complete(file, stack)
        return _picture(stack.asarray(), chosen)


def open_large(path: Path, series: int | None, above: float) -> Picture | None:
    """With the pixels left on disk, if there are more than `above` and they need no converting."""
    with opened(path, series) as chosen:
        file, stack = chosen.file, chosen.stack
        page = stack.keyframe
        is_plain = (
            page.photometric not in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE)
            and set(page.extrasamples) <= {EXTRASAMPLE.UNSPECIFIED}
            and page.tags.valueof(ORIENTATION, 1) == 1
            and np.min(page.bitspersample) >= 8
        )
        if stack.size <= above or not is_plain:
            return None
        check_kind(stack.shape, stack.dtype)
        _check_complete(file, stack)
        return _picture(on_disk(path, series, chosen), chosen)


def _picture(pixels: Any, chosen: Series) -> Picture:
    file, stack = chosen.file, chosen.stack
    page = stack.keyframe
    # To tifffile, I is a plain sequence of pages; its other letters (angle, tile) are not spatial.
    axes = "".join(axis if axis in "TZCYXSQ" else "Q" if axis == "I" else "T" for axis in stack.axes)
    if "X" not in axes:
        axes = "YX"[-len(axes) :].rjust(len(axes), "Q")
    picture = _with_metadata(Picture(pixels, axes, colour=_colour(page)), file, page)
    picture = _split_alpha(_as_intensities(picture, page, microscopy=file.is_imagej or file.is_ome), page)
    if chosen.xml:
        picture = ome.described(picture, chosen.xml)
    elif file.is_imagej:
        picture = imagej.described(picture, file.imagej_metadata or {}, page.resolution)
    picture = replace(picture, notes=picture.notes + chosen.notes)
    if len(stack.levels) > 1:
        picture = replace(picture, notes=(*picture.notes, "Smaller copies of the image are left out."))
    return upright(picture, page.tags.valueof(ORIENTATION, 1)) if "Y" in axes else picture


def _colour(page: Any) -> Any:
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        return "rgb"  # The JPEG decoder converts.
    if page.photometric not in _COLOURS:
        name = getattr(page.photometric, "name", page.photometric)
        raise Refusal(f"stores colour as {name}, which is not supported; save it as RGB")
    return _COLOURS[page.photometric]


def _check_complete(file: Any, stack: Any) -> None:
    """tifffile fills in what a cut-off file lacks, or returns fewer planes, and only logs it."""
    handle = file.filehandle
    if stack.dataoffset is not None:
        check_length(handle.size, stack.dataoffset + stack.nbytes)
    else:
        for page in stack.pages:
            if page is None:
                raise Refusal(INCOMPLETE)
            ends = (
                start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)
            )
            check_length(page.parent.filehandle.size, max(ends))
    if (
        file.is_imagej
        and stack.kind not in ("imagej", "mmstack")
        and file.imagej_metadata.get("images", 1) > len(stack.pages)
    ):
        raise Refusal("is truncated: it has fewer planes than its ImageJ header lists")
    if stack.kind in ("generic", "uniform", "shaped") and not _pages_fit(file):
        raise Refusal("is truncated: its list of pages runs past its end")


def _pages_fit(file: Any) -> bool:
    """Follow the links from each page's tags to the next page's, up to the 0 that ends them."""
    handle, layout = file.filehandle, file.tiff
    position, visited = file.pages.first.offset, {0}
    try:
        while position not in visited:
            visited.add(position)
            handle.seek(position)
            (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
            handle.seek(position + layout.tagnosize + count * layout.tagsize)
            (position,) = struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))
    except struct.error:
        return False
    return True


def _with_metadata(picture: Picture, file: Any, page: Any) -> Picture:
    per_inch = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}.get(page.resolutionunit, 0.0)
    dpi = (page.resolution[0] * per_inch, page.resolution[1] * per_inch)
    native: dict[str, Any] = {}
    if geo_tags := [tag.astuple() for tag in page.tags if tag.code in _GEO_TAGS]:
        native["georeferencing"] = geo_tags
    if page.description and not (file.is_ome or file.is_imagej or page.is_shaped):
        native["description"] = page.description
    xmp = page.tags.valueof(XMP)
    return replace(
        picture,
        icc_profile=page.iccprofile,
        **profile_curve(page.iccprofile),
        exif=exif.extract(file, page),
        xmp=xmp.encode() if isinstance(xmp, str) else xmp if isinstance(xmp, bytes) else None,
        dpi=dpi if min(dpi) > 1 else None,
        no_data=_no_data(page, picture.pixels.dtype),
        native=native,
    )


def _no_data(page: Any, dtype: np.dtype) -> float | None:
    """GDAL's tag, as the samples' type holds it."""
    try:
        value = float(page.tags[NO_DATA].value.strip("\0 ").replace(",", "."))
    except (KeyError, AttributeError, ValueError):
        return None
    if dtype.kind == "f":
        # The extremes are often written with too few digits.
        most = float(np.finfo(dtype).max)
        return math.copysign(most, value) if abs(abs(value) / most - 1) < 1e-5 else float(dtype.type(value))
    fits = dtype.kind in "iu" and value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    return value if fits else None


def _as_intensities(picture: Picture, page: Any, *, microscopy: bool) -> Picture:
    """Values that grow with brightness, whatever palette or polarity the file uses."""
    pixels, bits = picture.pixels, page.bitspersample
    # To a microscopist a palette or an inverted scale is only a way to show the measured values.
    if page.photometric == PHOTOMETRIC.PALETTE and not microscopy:
        palette = page.colormap.T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        indices = pixels.astype(np.uint8) if pixels.dtype == bool else pixels
        notes = (widened_note("palette"),)
        return replace(picture, pixels=palette[indices], axes=picture.axes + "S", colour="rgb", notes=notes)
    if page.photometric == PHOTOMETRIC.MINISWHITE and not microscopy and pixels.dtype.kind in "bu":
        picture = replace(picture, pixels=~pixels if pixels.dtype == bool else 2**bits - 1 - pixels)
    if pixels.dtype.kind != "u" or not isinstance(bits, int) or bits == 8 * pixels.dtype.itemsize:
        return picture
    if bits > 8:
        return replace(picture, maximum=2**bits - 1)
    widened = np.rint(picture.pixels * (255 / (2**bits - 1))).astype(np.uint8)
    return replace(picture, pixels=widened, notes=(widened_note(f"{bits}-bit image"),))


def _split_alpha(picture: Picture, page: Any) -> Picture:
    if "S" not in picture.axes or not page.extrasamples or page.extrasamples[-1] == EXTRASAMPLE.UNSPECIFIED:
        return picture
    axis = picture.axes.index("S")
    pixels, alpha = np.split(picture.pixels, [-1], axis)
    grey = pixels.shape[axis] == 1
    return replace(
        picture,
        pixels=pixels.squeeze(axis) if grey else pixels,
        axes=picture.axes.replace("S", "") if grey else picture.axes,
        alpha=alpha.squeeze(axis),
        premultiplied=page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA,
    )
