"""What a camera's metadata says about its picture: which way is up, and the tone curve."""

import re
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Real

from jaxbid.io.errors import without_warnings
from jaxbid.io.picture import Picture

EXIF_PREFIX = b"Exif\x00\x00"
ORIENTATION = 274
_EXIF_FOLDER = 34665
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

_COLOUR_SPACE = 40961
# The transfer characteristics of ITU-T H.273. The others are unspecified or reserved.
_LINEAR_CURVE = 8
_DISPLAY_CURVES = (1, 4, 5, 6, 7, 9, 10, 11, 12, 13, 14, 15, 17)
_POWERS = {4: 2.2, 5: 2.8, 17: 2.6}
_HDR_CURVES = {16: "PQ", 18: "HLG"}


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
        if _EXIF_FOLDER in before:
            patch(before[_EXIF_FOLDER])
    return bytes(patched), before


def with_coded_curve(picture: Picture, curve: int | None) -> Picture | None:
    """`picture` under the tone curve of that number in H.273, if there is one."""
    if curve in _HDR_CURVES:
        note = (
            f"The file has the {_HDR_CURVES[curve]} curve of HDR, which is not undone exactly; "
            "converted to linear light first, it may restore better."
        )
        return replace(picture, encoding="display", exponent=None, notes=(*picture.notes, note))
    if curve == _LINEAR_CURVE or curve in _DISPLAY_CURVES:
        encoding = "linear" if curve == _LINEAR_CURVE else "display"
        return replace(picture, encoding=encoding, exponent=_POWERS.get(curve or 0))
    return None


def profile_curve(profile: bytes | None) -> dict[str, Any]:
    """A picture's `encoding` and `exponent`, from the tone curve of a grey or RGB ICC profile."""
    if not profile or profile[16:20] not in (b"RGB ", b"GRAY"):
        return {}
    try:
        (count,) = struct.unpack_from(">I", profile, 128)
        for index in range(count):
            name, start, _ = struct.unpack_from(">4sII", profile, 132 + 12 * index)
            if name in (b"gTRC", b"kTRC"):
                curve = profile[start:]
                return {"encoding": "linear" if _is_straight(curve) else "display", "exponent": _power(curve)}
    except struct.error:
        return {}
    return {"encoding": "display"}


def exif_says_encoded(exif: bytes | None) -> bool:
    """Whether EXIF gives sRGB as the colour space, as a camera does for a picture that it has developed."""
    if not exif:
        return False
    from PIL import Image

    tags = Image.Exif()
    try:
        with without_warnings():
            tags.load(exif)
            return tags.get_ifd(_EXIF_FOLDER).get(_COLOUR_SPACE) == 1
    except Exception:  # Damaged EXIF is no reason to refuse the pixels.
        return False


def _power(curve: bytes) -> float | None:
    """The exponent of a curve that is nothing else: a function of type 0, or a table of one entry."""
    if curve.startswith(b"para"):
        kind, exponent = struct.unpack_from(">H2xi", curve, 8)
        return exponent / 65536 if kind == 0 else None
    (points,) = struct.unpack_from(">I", curve, 8)
    return struct.unpack_from(">H", curve, 12)[0] / 256 if points == 1 else None


def _is_straight(curve: bytes) -> bool:
    if curve.startswith(b"para"):
        return abs(struct.unpack_from(">i", curve, 12)[0] / 65536 - 1) < 0.05
    (points,) = struct.unpack_from(">I", curve, 8)
    if points == 0:
        return True
    (middle,) = struct.unpack_from(">H", curve, 12 + 2 * (points // 2))
    if points == 1:  # A lone entry is the exponent.
        return abs(middle / 256 - 1) < 0.05
    return abs(middle / 65535 - (points // 2) / (points - 1)) < 0.02
