"""Turning a picture upright, with the EXIF and XMP that say how it lies."""

import re
import struct
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxbid.io.annotations import Real
from jaxbid.io.picture import Picture

EXIF_PREFIX = b"Exif\x00\x00"
ORIENTATION = 274
EXIF_FOLDER = 34665
# The tags, and their names in XMP, that give the length of each axis.
_SIZE_TAGS = {256: "X", 257: "Y", 40962: "X", 40963: "Y"}
_XMP_SIZES = {"X": rb"tiff:ImageWidth|exif:PixelXDimension", "Y": rb"tiff:ImageLength|exif:PixelYDimension"}

# By EXIF orientation: whether to transpose, and which axes to reverse after that.
_TURNS = {
    2: (False, "X"),
    3: (False, "YX"),
    4: (False, "Y"),
    5: (True, ""),
    6: (True, "X"),
    7: (True, "YX"),
    8: (True, "Y"),
}


def upright(picture: Picture, orientation: int | None = None) -> Picture:
    """The picture as a viewer shows it, so that a PSF means the same for every way of storing it."""
    declared = _patched(picture.exif, {})[1].get(ORIENTATION) if picture.exif else None
    transposed, reversed_axes = _TURNS.get(orientation or declared or 1, (False, ""))
    if not transposed and not reversed_axes:
        return picture

    def turned(array: Real[np.ndarray, "..."], axes: str) -> Real[np.ndarray, "..."]:
        if transposed:
            array = array.swapaxes(axes.index("Y"), axes.index("X"))
        return np.flip(array, tuple(axes.index(axis) for axis in reversed_axes))

    swap = {"X": "Y", "Y": "X"} if transposed else {}
    picture = replace(
        picture,
        pixels=turned(picture.pixels, picture.axes),
        alpha=None if picture.alpha is None else turned(picture.alpha, picture.axes.replace("S", "")),
        dpi=(picture.dpi[1], picture.dpi[0]) if picture.dpi and transposed else picture.dpi,
        spacing={swap.get(axis, axis): size for axis, size in picture.spacing.items()},
    )
    return declared_upright(picture)


def declared_upright(picture: Picture) -> Picture:
    """With EXIF and XMP that give the pixels' present size, and ask for no turn."""
    tags = {ORIENTATION: 1} | {tag: picture.length(axis) for tag, axis in _SIZE_TAGS.items()}
    xmp = picture.xmp
    for names, value in {b"tiff:Orientation": 1, **{_XMP_SIZES[a]: picture.length(a) for a in "XY"}}.items():
        xmp = xmp and re.sub(rb"""((?:%b)(?:=["']|>))\d+""" % names, rb"\g<1>%d" % value, xmp)
    return replace(picture, exif=picture.exif and _patched(picture.exif, tags)[0], xmp=xmp)


def _patched(exif: bytes, values: dict[int, int]) -> tuple[bytes, dict[int, int]]:
    """EXIF with these values for the tags that it has, and the whole numbers that it held before.

    The bytes are patched in place, since maker notes hold offsets that rewriting would break.
    """
    order = "<" if exif.startswith(b"II") else ">"
    patched, before = bytearray(exif), {}

    def patch(start: int) -> int:
        (count,) = struct.unpack_from(order + "H", exif, start)
        for entry in range(start + 2, start + 2 + 12 * count, 12):
            tag, kind = struct.unpack_from(order + "HH", exif, entry)
            layout = order + ("H" if kind == 3 else "I")
            before.setdefault(tag, struct.unpack_from(layout, exif, entry + 8)[0])
            if tag in values:
                struct.pack_into(layout, patched, entry + 8, values[tag])
        return start + 2 + 12 * count

    with suppress(struct.error):  # Damaged EXIF is no reason to refuse the pixels.
        # Unlink the thumbnail, which would still lie on its side.
        struct.pack_into("I", patched, patch(struct.unpack_from(order + "I", exif, 4)[0]), 0)
        if EXIF_FOLDER in before:
            patch(before[EXIF_FOLDER])
    return bytes(patched), before
