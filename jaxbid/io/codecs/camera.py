"""What cameras and editors attach to pictures in any format: orientation, EXIF and ICC profiles."""

import re
import struct
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbid.io.annotations import Real
from jaxbid.io.picture import Picture

EXIF_PREFIX = b"Exif\x00\x00"
ORIENTATION = 274
_EXIF_FOLDER, _COLOUR_SPACE = 34665, 40961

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
    exif, declared = _reset_orientation(picture.exif) if picture.exif else (None, 1)
    transposed, reversed_axes = _TURNS.get(orientation or declared, (False, ""))
    if not transposed and not reversed_axes:
        return picture

    def turned(array: Real[np.ndarray, "..."], axes: str) -> Real[np.ndarray, "..."]:
        if transposed:
            array = array.swapaxes(axes.index("Y"), axes.index("X"))
        return np.flip(array, tuple(axes.index(axis) for axis in reversed_axes))

    swap = {"X": "Y", "Y": "X"} if transposed else {}
    return replace(
        picture,
        pixels=turned(picture.pixels, picture.axes),
        alpha=None if picture.alpha is None else turned(picture.alpha, picture.axes.replace("S", "")),
        exif=exif,
        xmp=picture.xmp and re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", picture.xmp),
        dpi=(picture.dpi[1], picture.dpi[0]) if picture.dpi and transposed else picture.dpi,
        spacing={swap.get(axis, axis): size for axis, size in picture.spacing.items()},
    )


def _reset_orientation(exif: bytes) -> tuple[bytes, int]:
    """EXIF that says "upright", and what it said before.

    The bytes are patched in place, since maker notes hold offsets that rewriting would break.
    """
    order = "<" if exif.startswith(b"II") else ">"
    patched, orientation = bytearray(exif), 1
    try:
        (start,) = struct.unpack_from(order + "I", exif, 4)
        (count,) = struct.unpack_from(order + "H", exif, start)
        end = start + 2 + 12 * count
        for entry in range(start + 2, end, 12):
            tag, kind = struct.unpack_from(order + "HH", exif, entry)
            if tag == ORIENTATION:
                layout = order + ("H" if kind == 3 else "I")
                (orientation,) = struct.unpack_from(layout, exif, entry + 8)
                struct.pack_into(layout, patched, entry + 8, 1)
        # Unlink the thumbnail, which would still lie on its side.
        struct.pack_into("I", patched, end, 0)
    except struct.error:
        pass  # Damaged EXIF is no reason to refuse the pixels.
    return bytes(patched), orientation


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
        with warnings.catch_warnings(action="ignore"):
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
