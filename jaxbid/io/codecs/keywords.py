"""What FITS keywords say about an image, in a FITS header or copied into another format."""

import math
from typing import Any

KEY = "FITS keywords"
BAYER_KEYS = ("BAYERPAT", "COLORTYP", "XBAYROFF", "YBAYROFF", "BAYOFFX", "BAYOFFY")
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}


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
