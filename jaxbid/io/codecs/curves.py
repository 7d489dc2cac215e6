"""The tone curve that a file declares: by a code, an ICC profile or EXIF."""

import struct
import warnings
from dataclasses import replace
from typing import Any

from jaxbid.io.codecs.orientation import EXIF_FOLDER
from jaxbid.io.picture import Picture

_COLOUR_SPACE = 40961

# The transfer characteristics of ITU-T H.273. The others are unspecified or reserved.
_LINEAR_CURVE = 8
_DISPLAY_CURVES = (1, 4, 5, 6, 7, 9, 10, 11, 12, 13, 14, 15, 17)
_POWERS = {4: 2.2, 5: 2.8, 17: 2.6}
_HDR_CURVES = {16: "PQ", 18: "HLG"}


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
        with warnings.catch_warnings(action="ignore"):
            tags.load(exif)
            return tags.get_ifd(EXIF_FOLDER).get(_COLOUR_SPACE) == 1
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
