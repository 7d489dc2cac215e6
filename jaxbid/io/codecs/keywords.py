"""What FITS keywords say about an image or a PSF, in a FITS header or copied into another format."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from jaxbid.io.picture import Picture

KEY = "FITS keywords"
BAYER_KEYS = ("BAYERPAT", "COLORTYP", "XBAYROFF", "YBAYROFF", "BAYOFFX", "BAYOFFY")
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}

# A file of several extensions may keep the last of these for one that is binned already.
_OVERSAMPLING = ("OVERSAMP", "OVERSAMPLING", "OVERSMPL", "OSAMP", "OVSAMP", "SUBSAMP", "DET_SAMP")
_PIXEL_SCALE = ("PIXSCAL1", "PIXSCL", "PIX_SCAL", "SECPIX", "SECPIX1")
_SATURATION = ("SATURATE", "SATLEVEL", "SATUR")


def spacing(header: Any) -> dict[str, float]:
    """The pixel's size on the sky in arcseconds, from the WCS or else the customary keyword."""

    def number(key: str, default: float = 0.0) -> float:
        return _number(header, key, default)

    sizes = {}
    for n, axis in ((1, "X"), (2, "Y")):
        step = math.hypot(number(f"CD1_{n}"), number(f"CD2_{n}")) or math.hypot(
            *(number(f"CDELT{row}") * number(f"PC{row}_{n}", float(row == n)) for row in (1, 2))
        )
        celestial = "-" in str(header.get(f"CTYPE{n}", ""))
        unit = str(header.get(f"CUNIT{n}", "deg" if celestial else "")).lower()
        if size := step * _ARCSECONDS.get(unit, 0) or number("PIXSCALE") or number("PIXELSCL"):
            sizes[axis] = size
    return sizes


def colour_filter(header: Any, height: int) -> tuple[str, ...]:
    """The rows of the pattern, from the first pixel that is stored. Empty for a sensor without one."""
    patterns = (str(header.get(key, "")).strip().upper() for key in BAYER_KEYS[:2])
    pattern = next((each for each in patterns if len(each) in (4, 36) and set(each) == set("RGB")), "")
    side = math.isqrt(len(pattern))
    right, down = (
        int(_number(header, f"{axis}BAYROFF") or _number(header, f"BAYOFF{axis}")) for axis in "XY"
    )
    # The pattern is named from the top of the picture, which is then stored last.
    is_flipped = str(header.get("ROWORDER", "")).strip().upper() == "BOTTOM-UP"
    rows = [((height - 1 - row if is_flipped else row) + down) % side for row in range(side)]
    return tuple("".join(pattern[row * side + (x + right) % side] for x in range(side)) for row in rows)


def _number(header: Any, key: str, default: float = 0.0) -> float:
    value = header.get(key)
    return float(value) if isinstance(value, int | float) else default


def stated(picture: Picture, key: str) -> Any:
    """By the image's own header, or else by the file's first."""
    origin = picture.native.get("FITS header")
    return origin.header.get(key, origin.primary.get(key)) if origin else None


def _first(values: Iterable[Any]) -> float | None:
    return next((float(each) for each in values if type(each) in (int, float) and each > 0), None)


def with_sampling(psf: Picture) -> Picture:
    """With the header's pixel scale, and with its sampling in place of all else that is `native`."""
    # Not the file's first header, whose sampling may be that of another extension.
    header = getattr(psf.native.get("FITS header"), "header", {})
    factor, scale = (_first(map(header.get, keys)) for keys in (_OVERSAMPLING, _PIXEL_SCALE))
    # PSFEx gives the step, in pixels, and each of its samples holds the light on a whole pixel.
    step = None if factor else _first([header.get("PSF_SAMP")])
    native = {
        "oversampling": psf.native.get("oversampling", factor or 1 / (step or 1)),
        "is_effective": bool(step),
    }
    return replace(psf, spacing=psf.spacing or (dict.fromkeys("YX", scale) if scale else {}), native=native)


def stated_saturation(picture: Picture) -> float | None:
    return _first(stated(picture, key) for key in _SATURATION)


def stated_corner(picture: Picture) -> tuple[float, float] | None:
    """The row and the column of the detector at which the image begins, as Webb or Hubble gives them."""
    for key, zero, sign in ("SUBSTRT", 1, 1), ("LTV", 0, -1):
        row, column = (stated(picture, f"{key}{axis}") for axis in (2, 1))
        if any(isinstance(each, int | float) for each in (row, column)):
            return sign * ((row or zero) - zero), sign * ((column or zero) - zero)
    return None
