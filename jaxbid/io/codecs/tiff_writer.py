"""From a picture to plain, ImageJ or OME-TIFF, whichever keeps the most of it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO, Literal

import numpy as np
import tifffile
from jaxtyping import Real

from jaxbid.annotations import Shape
from jaxbid.io import formats, provenance
from jaxbid.io.codecs.tiff_metadata import (
    IMAGEJ,
    OME,
    ExifWriter,
    can_annotate,
    fits_imagej,
    for_imagej,
    ome_xml,
)
from jaxbid.io.codecs.tiff_reader import NO_DATA, XMP
from jaxbid.io.picture import Optics, Picture

_Flavour = Literal["plain", "ImageJ", "OME"]

_PHOTOMETRIC = {"grey": ("minisblack", 1), "rgb": ("rgb", 3), "cmyk": ("separated", 4)}
# Classic TIFF has 32-bit offsets; the margin is for tags.
_CLASSIC_BYTES = 2**32 - 2**26
_TILE = 512
_TILES_AT_ONCE = 8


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
    big = samples.nbytes > _CLASSIC_BYTES or (in_pieces and _padded_bytes(picture) > _CLASSIC_BYTES)
    options = _sample_layout(picture, axes)
    options |= {"iccprofile": picture.icc_profile, "software": provenance.software(picture)}
    if picture.dpi:
        options |= {"resolution": picture.dpi, "resolutionunit": "inch"}
    tags = list(picture.native.get("georeferencing", ()))
    if picture.no_data is not None:
        tags.append((NO_DATA, "s", 0, f"{picture.no_data:.17g}", True))
    has_own_record = flavour == "ImageJ" or (flavour == "OME" and can_annotate(picture))
    if xmp := picture.xmp if has_own_record else provenance.xmp_with_history(picture):
        tags.append((XMP, "B", len(xmp), xmp, True))
    camera = ExifWriter(picture.exif if not big else None)
    if picture.exif and (big or camera.damaged):
        lost.append("EXIF")

    if flavour == "OME":
        options |= {"description": ome_xml(picture, samples.shape, axes), "metadata": None}
    elif flavour == "ImageJ":
        samples, extra = for_imagej(picture)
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
        options |= {"tile": _tile_of(picture)} if tiled else {}
        samples = _in_file_order(samples, axes.endswith("S"), tiled=tiled)

    with tifffile.TiffWriter(
        stream, bigtiff=big and flavour != "ImageJ", byteorder="<", ome=False, imagej=flavour == "ImageJ"
    ) as file:
        file.write(samples, extratags=[*tags, *camera.tags], **options)
    camera.append_directories(stream)
    return lost


def _flavour(picture: Picture, suffix: str) -> _Flavour:
    if suffix.startswith(".ome") or OME in picture.native:
        return "OME"
    if picture.pixels.dtype.name in formats.NOT_IN_OME_TIFF:
        return "plain"
    is_from_imagej = IMAGEJ in picture.native
    is_only_read = any(format.name == picture.format and not format.dtypes for format in formats.FORMATS)
    has_names = bool(picture.channel_names) and not is_from_imagej
    if picture.optics != Optics() or has_names or (is_only_read and picture.spacing):
        return "OME"
    if not is_from_imagej and not picture.spacing and not (picture.interval and "T" in picture.axes):
        return "plain"
    # ImageJ reads no tiles, and takes a missing step for 1, so it gets such a stack only back.
    lacks_step = "Z" in picture.axes and "Z" not in picture.spacing
    suits = is_from_imagej or (isinstance(picture.pixels, np.ndarray) and not lacks_step)
    return "ImageJ" if suits and fits_imagej(picture) else "OME"


def _lost_in(flavour: _Flavour, picture: Picture) -> list[str]:
    lost = [IMAGEJ] if flavour != "ImageJ" and IMAGEJ in picture.native else []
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


def chunks_of(source: Picture) -> Shape:
    """What is computed at once for writing: a few tiles of one page."""
    axes, shape = source.axes, source.pixels.shape
    sides = {"Y": _TILE, "X": _TILE * _TILES_AT_ONCE}
    return tuple(
        min(n, sides.get(axis, n if position > axes.index("X") else 1))
        for position, (axis, n) in enumerate(zip(axes, shape, strict=True))
    )


def _tile_of(picture: Picture) -> Shape:
    """No larger than a small page needs; TIFF asks for multiples of 16."""
    return tuple(min(_TILE, -(-picture.length(axis) // 16) * 16) for axis in "YX")


def _padded_bytes(picture: Picture) -> float:
    lengths = picture.length("Y"), picture.length("X")
    growth = (-(-n // side) * side / n for n, side in zip(lengths, _tile_of(picture), strict=True))
    return picture.pixels.nbytes * math.prod(growth)


def _in_file_order(samples: Any, interleaved: bool, *, tiled: bool) -> Iterator[Real[np.ndarray, "..."]]:
    """The tiles or pages of a Dask array that ends in Y and X, and then any interleaved samples."""
    pages = samples.shape[: samples.ndim - 2 - interleaved]
    height, width = samples.shape[len(pages) :][:2]
    step = _TILE * _TILES_AT_ONCE
    for page in np.ndindex(pages):
        if not tiled:
            yield samples[page].compute()
            continue
        for top, left in itertools.product(range(0, height, _TILE), range(0, width, step)):
            band = samples[*page, top : top + _TILE, left : left + step].compute()
            yield from (band[:, start : start + _TILE] for start in range(0, band.shape[1], _TILE))
