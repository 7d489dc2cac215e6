"""Blur mixes light, but photographs store it through the sRGB curve: undo that, and put it back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxbid.io import Picture

if TYPE_CHECKING:
    from jaxtyping import Float, Real


def is_display_encoded(picture: Picture, gamma: str) -> bool:
    """The one place that decides what `--gamma auto` means."""
    if gamma != "auto":
        return gamma == "srgb"
    if picture.pixels.dtype.kind != "u" or picture.colour == "cmyk":
        return False
    if picture.encoding is not None:
        return picture.encoding == "display" and _was_blurred_in_light(picture)
    # Untagged grey and 16-bit files mostly come from instruments and simulations.
    photograph = picture.colour == "rgb" and picture.white == 255 and picture.format not in ("NumPy", "FITS")
    return (photograph or picture.format == "JPEG") and _was_blurred_in_light(picture)


def _was_blurred_in_light(picture: Picture) -> bool:
    """Judged on the middle of a single picture; a stack is taken at its word."""
    from jaxbid.restore.linearity import blur_is_in_light

    if picture.axes not in ("YX", "YXS"):
        return True
    middle = np.asarray(
        picture.pixels[tuple(slice(max(n - 768, 0) // 2, (n + 768) // 2) for n in picture.pixels.shape[:2])]
    )
    stored = middle.reshape(*middle.shape[:2], -1)
    # In linear light, the ringing around clipped lamps would swamp the shadows of a night scene.
    white = picture.white or 1
    if np.mean(stored >= 0.98 * white) > 1e-3 and np.median(stored) < 0.3 * white:
        return False
    return blur_is_in_light(stored.mean(-1), Transfer(True, white).to_linear(stored).mean(-1))


@dataclass(frozen=True)
class Transfer:
    """Between a file's values and linear light, both with black at 0 and the same `white`."""

    encoded: bool
    white: float

    def to_linear(self, values: Real[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        dtype = np.promote_types(values.dtype, np.float32)
        if not isinstance(values, np.ndarray):
            return values.map_blocks(self.to_linear, dtype=dtype) if self.encoded else values
        if not self.encoded:
            return values.astype(dtype)
        if values.dtype in (np.uint8, np.uint16):
            levels = np.arange(np.iinfo(values.dtype).max + 1, dtype=dtype)
            return self.to_linear(levels)[values]
        level = values.astype(dtype) / self.white
        curved = ((np.maximum(level, 0) + 0.055) / 1.055) ** 2.4
        return np.where(level <= 0.04045, level / 12.92, curved) * self.white

    def from_linear(self, light: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Both ends of the curve are continued, so that nothing is clipped here."""
        if not self.encoded:
            return light
        # In place, as a photograph's copies are what fills the memory.
        values = np.maximum(light, 0)
        values /= self.white
        values **= 1 / 2.4
        values *= 1.055 * self.white
        values -= 0.055 * self.white
        return np.multiply(light, 12.92, out=values, where=light <= 0.0031308 * self.white)

    def std_from_linear(
        self, mean: Float[np.ndarray, "*shape"], std: Float[np.ndarray, "*shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """Half the width of the encoded interval of one standard deviation either way."""
        return (self.from_linear(mean + std) - self.from_linear(mean - std)) / 2 if self.encoded else std
