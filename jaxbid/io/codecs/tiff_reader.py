"""Read a TIFF file through tifffile: choose its series, and make a picture of it, in memory or on disk.

An acquisition may spread its images and its OME-XML over several files.
"""

import functools
import math
import struct
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile
from jaxtyping import Real
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from jaxbid.annotations import Window
from jaxbid.io.codecs.camera import ORIENTATION, profile_curve, upright
from jaxbid.io.codecs.tiff_metadata import (
    read_exif,
    with_imagej_metadata,
    with_ome_metadata,
)
from jaxbid.io.errors import (
    FileError,
    Refusal,
    check_header,
    check_kind,
    check_length,
    check_series,
    reason,
    series_notes,
    widened_note,
)
from jaxbid.io.lazy import Contiguous, OnDisk
from jaxbid.io.picture import Picture
from jaxbid.io.spelling import option

_INCOMPLETE = "is truncated, or belongs to a set of files that is incomplete"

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

_MAKE, _CFA_PATTERN, _DNG_VERSION = 271, 33422, 50706
# Colour filter array, and DNG's demosaiced sensor values.
_PHOTOMETRICS = (32803, 34892)
# Those of Kodak, Sony, Epson, Samsung, Nikon, Kodak and Pentax.
_COMPRESSIONS = (262, 32767, 32769, 32770, 32772, 34713, 65000, 65535)
# A raw file has few images, and a stack may have a great many.
_MOST_PAGES = 4


class _Series(NamedTuple):
    file: Any
    stack: Any
    # The OME-XML, with no other image in it.
    xml: str | None
    notes: tuple[str, ...]


@contextmanager
def _opened(path: Path, series: int | None) -> Iterator[_Series]:
    """`series` counts the images of the whole set. The default is the first that is in this file."""
    with ExitStack() as closer:
        file: Any = closer.enter_context(tifffile.TiffFile(path))
        root, notes = _document(path, file)
        if file.is_mmstack and file.series[0].kind == "mmstack":
            chosen = _position(file, root, series)
        elif root is not None and (len(_images(root)) > 1 or root.find("{*}BinaryOnly") is not None):
            chosen = _ome_image(path, root, series, closer)
        else:
            if _is_saved_by_plane(file):
                file = closer.enter_context(tifffile.TiffFile(path, is_shaped=False))
            if not file.series:
                raise Refusal("is a truncated or damaged TIFF file: it has no image")
            check_series(series, count := len(file.series))
            xml = None if notes else file.ome_metadata
            chosen = _Series(file, file.series[series or 0], xml, series_notes(series, count))
        yield chosen._replace(notes=notes + chosen.notes)


def _is_saved_by_plane(file: Any) -> bool:
    """A stack that a script saved plane by plane counts as one image, not as one per plane."""
    layouts = {(series.shape, series.dtype, len(series.pages)) for series in file.series}
    return file.is_shaped and len(file.series) > 1 and len(layouts) == 1 and layouts.pop()[2] == 1


def _document(path: Path, file: Any) -> tuple[Element | None, tuple[str, ...]]:
    """The OME-XML with the images of its companion file, if it has one; or a note on why there is none."""
    if not file.is_ome:
        return None, ()
    try:
        root = ElementTree.fromstring(file.ome_metadata)
        if (pointer := root.find("{*}BinaryOnly")) is None:
            return root, ()
        if not (companion := path.parent / pointer.get("MetadataFile", "")).is_file():
            return None, (f"The file's axes and voxel size are in {companion.name}, which is missing.",)
        is_tiff = companion.suffix.lower() != ".ome"
        text = tifffile.tiffcomment(companion) if is_tiff else companion.read_bytes()
        root.extend(ElementTree.fromstring(text or ""))
    except (ElementTree.ParseError, tifffile.TiffFileError):
        return None, ("The OME metadata is damaged and was ignored.",)
    return root, ()


def _images(root: Element) -> list[Element]:
    return [image for image in root.findall("{*}Image") if image.find("{*}Pixels/{*}TiffData") is not None]


def _alone(root: Element, image: Element) -> str:
    # Plates refer to the other images.
    for element in list(root):
        if element is not image and element.tag.endswith(("}Image", "}Plate", "}Screen", "}BinaryOnly")):
            root.remove(element)
    return ElementTree.tostring(root, encoding="unicode")


def _choose(series: int | None, own: list[int], count: int) -> tuple[int, tuple[str, ...]]:
    """`own` lists the images that have planes in this file."""
    check_series(series, count)
    if series is not None or len(own) == count or count == 1:
        return series or 0, series_notes(series, count)
    if not own:
        raise Refusal(
            f"is not among the files that its metadata names; restore its name, or pass {option('series')}"
        )
    note = f"Of the {count} images in its set of files, series {own[0]} was read from this one"
    return own[0], (f"{note}; {option('series')} picks another.",)


def _ome_image(path: Path, root: Element, series: int | None, closer: ExitStack) -> _Series:
    """tifffile is shown one image, since it would open every file and drop images without saying which."""

    def is_here(data: Element) -> bool:
        if (link := data.find("{*}UUID")) is None:
            return True
        return link.text == root.get("UUID") or link.get("FileName", "").lower() == path.name.lower()

    images = _images(root)
    planes = [image.findall("{*}Pixels/{*}TiffData") for image in images]
    own = [number for number, each in enumerate(planes) if any(map(is_here, each))]
    number, notes = _choose(series, own, len(images))
    # tifffile reads a contiguous image from the file that it was given, wherever the image is.
    link = next((data for data in planes[number] if is_here(data)), planes[number][0]).find("{*}UUID")
    if link is not None:
        root.set("UUID", link.text or "")
        if number not in own and not (path := path.parent / link.get("FileName", "")).is_file():
            raise Refusal(f"belongs to a set of files that lacks {path.name}")
    xml = _alone(root, images[number])
    file = closer.enter_context(tifffile.TiffFile(path, omexml=xml, is_shaped=False, is_mmstack=False))
    if file.series[0].kind != "ome":
        raise Refusal(f"has OME metadata that does not fit the pages of series {number}")
    return _Series(file, file.series[0], xml, notes)


def _position(file: Any, root: Element | None, series: int | None) -> _Series:
    """Micro-Manager's stage positions are series. To tifffile they are the axis R of a single one."""
    whole, plane = file.series[0], file.series[0].keyframe
    sizes = {axis: size for axis, size in zip(whole.axes, whole.shape, strict=True) if axis not in plane.axes}
    sizes.setdefault("R", 1)
    places = np.arange(len(whole.pages)).reshape(tuple(sizes.values()))
    axis, count = list(sizes).index("R"), sizes.pop("R")
    # Without the other files, the axis starts at this one's first position.
    held = sorted(set(file.micromanager_metadata["IndexMap"][:, 3].tolist()))
    first = 0 if held[-1] < count else held[0]
    number, notes = _choose(series, [position - first for position in held], count)
    pages = [whole.pages[int(at)] for at in places.take(number, axis).ravel()]
    if any(page is None for page in pages):
        raise Refusal(_INCOMPLETE)
    axes = "".join(sizes)
    shape = (*sizes.values(), *plane.shape)
    stack = tifffile.TiffPageSeries(
        pages, shape, plane.dtype, axes + plane.axes, parent=file, kind="mmstack", multifile=True
    )
    if root is None or first + number >= len(images := root.findall("{*}Image")):
        return _Series(file, stack, None, notes)
    # The index of the planes decides their order, and the result's XML has to agree with it.
    for pixels in images[first + number].findall("{*}Pixels"):
        pixels.set("DimensionOrder", "XY" + "".join(dict.fromkeys(axes[::-1] + "CZT")))
    return _Series(file, stack, _alone(root, images[first + number]), notes)


def read(path: Path, series: int | None) -> Picture:
    with _opened(path, series) as chosen:
        file, stack = chosen.file, chosen.stack
        _colour(stack.keyframe)
        check_header(stack.shape, stack.dtype)
        _check_complete(file, stack)
        return _picture(stack.asarray(), chosen)


def open_large(path: Path, series: int | None, above: float) -> Picture | None:
    """With the pixels left on disk, if there are more than `above` and they need no converting."""
    with _opened(path, series) as chosen:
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
        return _picture(_on_disk(path, series, chosen), chosen)


def _picture(pixels: Any, chosen: _Series) -> Picture:
    file, stack = chosen.file, chosen.stack
    page = stack.keyframe
    # To tifffile, I is a plain sequence of pages; its other letters (angle, tile) are not spatial.
    axes = "".join(axis if axis in "TZCYXSQ" else "Q" if axis == "I" else "T" for axis in stack.axes)
    if "X" not in axes:
        axes = "YX"[-len(axes) :].rjust(len(axes), "Q")
    picture = _with_metadata(Picture(pixels, axes, colour=_colour(page)), file, page)
    picture = _split_alpha(_as_intensities(picture, page, microscopy=file.is_imagej or file.is_ome), page)
    if chosen.xml:
        picture = with_ome_metadata(picture, chosen.xml)
    elif file.is_imagej:
        picture = with_imagej_metadata(picture, file.imagej_metadata or {}, page.resolution)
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
                raise Refusal(_INCOMPLETE)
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
        exif=read_exif(file, page),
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


def _on_disk(path: Path, series: int | None, chosen: _Series) -> OnDisk:
    file, stack = chosen.file, chosen.stack
    if stack.dataoffset is None or stack.keyframe.is_tiled:
        return _Segments(path, series)
    holder = Path(file.filehandle.path)
    return Contiguous(holder, stack.dataoffset, stack.shape, stack.dtype.newbyteorder(file.byteorder))


class _Segments(OnDisk):
    """A series whose tiles or strips are decoded on demand."""

    def __init__(self, path: Path, series: int | None) -> None:
        self.place = (path.absolute(), series, path.stat().st_mtime_ns)
        array = _as_zarr(*self.place)
        super().__init__(array.shape, array.dtype, array.chunks)

    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        try:
            return _as_zarr(*self.place)[window]
        except MemoryError:
            raise
        except Exception as error:
            raise FileError(f"{self.place[0]} is a damaged TIFF file ({reason(error)}).") from error


@functools.lru_cache(maxsize=2)
def _as_zarr(path: Path, series: int | None, modified: int) -> Any:
    """Once per process, since listing the pages of a stack takes longer than reading a tile."""
    import zarr

    from jaxbid.io.codecs.zarr import WithRanges

    with _opened(path, series) as chosen, closing(chosen.stack.keyframe.parent.filehandle) as handle:
        # It is closed if the first plane is in another file of a set.
        handle.open()
        store = chosen.stack.aszarr(level=0)
        array = zarr.open_array(WithRanges(store), mode="r")
    # The store opens the file again when it reads, and leaves it open.
    weakref.finalize(array, store.close)
    return array


def holds_sensor_data(path: Path) -> bool:
    """Many camera raw files are TIFF files whose first image is only a preview."""
    with tifffile.TiffFile(path) as file:
        if not file.pages or not any(code in file.pages.first.tags for code in (_MAKE, _DNG_VERSION)):
            return bool(file.pages) and any(map(_is_sensor_data, _with_children(file.pages.first)))
        first = file.pages.first
        pages = [each for page in file.pages[:_MOST_PAGES] for each in _with_children(page.aspage())]
        is_preview = first.is_reduced or any(page.size > first.size for page in _with_children(first))
        return any(map(_is_sensor_data, pages)) or bool(is_preview and (first.subifds or first.is_dng))


def _with_children(page: Any) -> list[Any]:
    return [page, *(child.aspage() for child in page.pages or ())]


def _is_sensor_data(page: Any) -> bool:
    is_makers_own = page.compression in _COMPRESSIONS and not page.is_eer
    return page.photometric in _PHOTOMETRICS or is_makers_own or _CFA_PATTERN in page.tags
