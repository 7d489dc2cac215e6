"""From a picture to plain, ImageJ or OME-TIFF, whichever keeps the most of it."""

from dataclasses import replace
from typing import Any, BinaryIO, Literal

import numpy as np
import tifffile

from jaxbid.io import formats
from jaxbid.io.codecs.tiff import exif, imagej, ome, windows
from jaxbid.io.codecs.tiff.reader import NO_DATA, XMP
from jaxbid.io.picture import Optics, Picture

_Flavour = Literal["plain", "ImageJ", "OME"]

_PHOTOMETRIC = {"grey": ("minisblack", 1), "rgb": ("rgb", 3), "cmyk": ("separated", 4)}
# Classic TIFF has 32-bit offsets; the margin is for tags.
_CLASSIC_BYTES = 2**32 - 2**26


def write(stream: BinaryIO, picture: Picture, suffix: str) -> list[str]:
    lost = []
    if picture.spacing and picture.unit == "arcsec":
        picture = replace(picture, spacing={})
        lost.append("pixel size")
    flavour = _flavour(picture, suffix)
    lost += _lost_in(flavour, picture)

    picture = _with_planes_last(picture, plain=flavour == "plain")
    in_pieces = not isinstance(picture.pixels, np.ndarray)
    samples: Any = picture.with_alpha()
    axes = picture.axes if samples.ndim == len(picture.axes) else picture.axes + "S"
    # Tiles are padded, which can make a file several times the size of its samples.
    big = samples.nbytes > _CLASSIC_BYTES or (in_pieces and windows.padded_bytes(picture) > _CLASSIC_BYTES)
    options = _sample_layout(picture, axes)
    options |= {"iccprofile": picture.icc_profile, "software": "jaxbid"}
    if picture.dpi:
        options |= {"resolution": picture.dpi, "resolutionunit": "inch"}
    tags = list(picture.native.get("georeferencing", ()))
    if picture.no_data is not None:
        tags.append((NO_DATA, "s", 0, f"{picture.no_data:.17g}", True))
    if picture.xmp:
        tags.append((XMP, "B", len(picture.xmp), picture.xmp, True))
    camera = exif.Writer(picture.exif if not big else None)
    if picture.exif and (big or camera.damaged):
        lost.append("EXIF")

    if flavour == "OME":
        options |= {"description": ome.description(picture, samples.shape, axes), "metadata": None}
    elif flavour == "ImageJ":
        samples, extra = imagej.arranged(picture)
        options |= extra | {"planarconfig": None}
    else:
        # A single picture needs no note of its axes, and other programs show that note as a caption.
        options["metadata"] = None if axes in ("YX", "YXS", "SYX") else {"axes": axes}
        if description := picture.native.get("description"):
            options["description"] = description.encode()
        packs = samples.dtype == np.uint16 and options["planarconfig"] != "separate" and not in_pieces
        if picture.maximum and packs:
            options["bitspersample"] = picture.maximum.bit_length()

    if in_pieces:
        tiled = flavour != "ImageJ"
        options |= {"shape": samples.shape, "dtype": samples.dtype}
        options |= {"tile": windows.tile_of(picture)} if tiled else {}
        samples = windows.in_file_order(samples, axes.endswith("S"), tiled=tiled)

    with tifffile.TiffWriter(
        stream, bigtiff=big and flavour != "ImageJ", byteorder="<", ome=False, imagej=flavour == "ImageJ"
    ) as file:
        file.write(samples, extratags=[*tags, *camera.tags], **options)
    camera.append_directories(stream)
    return lost


def _flavour(picture: Picture, suffix: str) -> _Flavour:
    if suffix.startswith(".ome") or ome.KEY in picture.native:
        return "OME"
    if picture.pixels.dtype.name in formats.NOT_IN_OME_TIFF:
        return "plain"
    is_from_imagej = imagej.KEY in picture.native
    is_only_read = any(format.name == picture.format and not format.dtypes for format in formats.FORMATS)
    has_names = bool(picture.channel_names) and not is_from_imagej
    if picture.optics != Optics() or has_names or (is_only_read and picture.spacing):
        return "OME"
    if not is_from_imagej and not picture.spacing and not (picture.interval and "T" in picture.axes):
        return "plain"
    # ImageJ reads no tiles, and takes a missing step for 1, so it gets such a stack only back.
    lacks_step = "Z" in picture.axes and "Z" not in picture.spacing
    suits = is_from_imagej or (isinstance(picture.pixels, np.ndarray) and not lacks_step)
    return "ImageJ" if suits and imagej.can_hold(picture) else "OME"


def _lost_in(flavour: _Flavour, picture: Picture) -> list[str]:
    lost = [imagej.KEY] if flavour != "ImageJ" and imagej.KEY in picture.native else []
    lost += ["description"] * (flavour != "plain" and "description" in picture.native)
    calibration = {
        "pixel size": picture.spacing,
        "frame interval": picture.interval and "T" in picture.axes,
        "channel names": picture.channel_names,
        "optics": picture.optics != Optics(),
    }
    return lost + [name for name, value in calibration.items() if value and flavour == "plain"]


def _with_planes_last(picture: Picture, *, plain: bool) -> Picture:
    """TIFF pages are Y by X, so any other axis but colour goes before them."""
    if picture.axes.endswith(("YX", "YXS")) or "Y" not in picture.axes:
        return picture
    if plain and picture.axes.endswith("YXC") and picture.alpha is None:
        return replace(picture, axes=picture.axes[:-1] + "S")

    def order(axes: str) -> list[int]:
        return sorted(range(len(axes)), key=lambda index: "YXS".find(axes[index]))

    alpha = None if picture.alpha is None else picture.alpha.transpose(order(picture.axes.replace("S", "")))
    axes = "".join(picture.axes[index] for index in order(picture.axes))
    return replace(picture, pixels=picture.pixels.transpose(order(picture.axes)), alpha=alpha, axes=axes)


def _sample_layout(picture: Picture, axes: str) -> dict[str, Any]:
    if axes == "X":
        return {"planarconfig": None}
    photometric, colour_samples = _PHOTOMETRIC[picture.colour]
    extra = ["unspecified"] * (picture.length("S") - colour_samples)
    if picture.alpha is not None:
        extra.append("assocalpha" if picture.premultiplied else "unassalpha")
    several = colour_samples + len(extra) > 1
    planar = None if not several else "contig" if axes.endswith("S") else "separate"
    return {"photometric": photometric, "planarconfig": planar, "extrasamples": extra or None}
