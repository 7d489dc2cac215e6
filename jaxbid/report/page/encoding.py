"""Brightness from 0 to 1 as text that a browser can show."""

import base64
import json
from io import BytesIO
from typing import Any

import numpy as np
from PIL import Image

from jaxbid.io.annotations import Float

# From dark to light, for PSFs and error bars.
HEAT = ((0, 0, 0), (62, 20, 110), (178, 48, 110), (248, 132, 72), (255, 248, 200))
# Curves are rounded to this many steps.
CURVE_STEPS = 4000
_JPEG_QUALITY = 92
_PALETTE = np.transpose(
    [np.interp(np.linspace(0, len(HEAT) - 1, 256), range(len(HEAT)), part) for part in np.transpose(HEAT)]
)


def picture(shares: Float[np.ndarray, "y x channels"], *, is_exact: bool, as_heat: bool = False) -> str:
    """A data URL of a PNG if `is_exact`, or else of a JPEG. NaN is black."""
    levels = np.rint(255 * np.nan_to_num(shares)).astype(np.uint8)
    image = Image.fromarray(levels[..., 0] if levels.shape[-1] == 1 else levels)
    if as_heat:
        image.putpalette(np.rint(_PALETTE).astype(np.uint8).tobytes())
    stream = BytesIO()
    if is_exact:
        image.save(stream, "PNG")
    else:
        (image.convert("RGB") if as_heat else image).save(
            stream, "JPEG", quality=_JPEG_QUALITY, subsampling=0
        )
    return f"data:image/{'png' if is_exact else 'jpeg'};base64,{base64.b64encode(stream.getvalue()).decode()}"


def curve(shares: Float[np.ndarray, "..."]) -> list[int | None]:
    """None stands for a gap."""
    return [None if share != share else round(share * CURVE_STEPS) for share in shares.ravel().tolist()]


def as_json(data: Any) -> str:
    """Without the one character that could end the script element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
