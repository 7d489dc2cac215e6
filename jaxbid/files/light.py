"""Blur mixes light, but photographs store it through the sRGB curve: undo that, and put it back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbid.io import Picture
from jaxbid.io.annotations import Float, Real


@dataclass(frozen=True)
class ToneCurve:
    """Between a file's values and linear light, both with black at 0 and the same `white`."""

    # "srgb" or "linear".
    name: str
    white: int

    @property
    def is_encoded(self) -> bool:
        return self.name != "linear"

    def to_linear(self, values: Real[Any, "*shape"]) -> Real[Any, "*shape"]:
        """Of a NumPy or a Dask array."""
        dtype = np.promote_types(values.dtype, np.float32)
        if not isinstance(values, np.ndarray):
            return values.map_blocks(self.to_linear, dtype=dtype) if self.is_encoded else values
        if not self.is_encoded:
            return values.astype(dtype)
        if values.dtype in (np.uint8, np.uint16):
            levels = np.arange(np.iinfo(values.dtype).max + 1, dtype=dtype)
            return self.to_linear(levels)[values]
        level = values.astype(dtype) / self.white
        curved = ((np.maximum(level, 0) + 0.055) / 1.055) ** 2.4
        return np.where(level <= 0.04045, level / 12.92, curved) * self.white

    def from_linear(self, light: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Both ends of the curve are continued, so that nothing is clipped here."""
        if not self.is_encoded:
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
        return (self.from_linear(mean + std) - self.from_linear(mean - std)) / 2 if self.is_encoded else std


def choose_curve(picture: Picture, gamma: str) -> ToneCurve:
    """The one place that decides what a `gamma` of "auto" means."""
    if gamma == "auto":
        gamma = "srgb" if tagged_curve(picture).is_encoded and _was_blurred_in_light(picture) else "linear"
    return _curve(gamma, picture)


def allowed_curves(picture: Picture, gamma: str) -> list[ToneCurve]:
    """Those that `gamma` leaves open. A job that was begun under any of them is resumed under it."""
    return [_curve(name, picture) for name in (("linear", "srgb") if gamma == "auto" else (gamma,))]


def tagged_curve(picture: Picture) -> ToneCurve:
    """What the file's tags, or else its kind, suggest before the pixels are looked at."""
    if picture.pixels.dtype.kind != "u" or picture.colour == "cmyk":
        is_encoded = False
    elif picture.encoding is not None:
        is_encoded = picture.encoding == "display"
    else:
        # Untagged grey and 16-bit files mostly come from instruments and simulations.
        is_rgb = picture.colour == "rgb" and picture.white == 255 and picture.format not in ("NumPy", "FITS")
        is_encoded = is_rgb or picture.format == "JPEG"
    return _curve("srgb" if is_encoded else "linear", picture)


def clip_level(picture: Picture, curve: ToneCurve, given: float | None) -> float | int | None:
    """Where the sensor saturates, in linear light. `given` is one of the file's values."""
    if given is not None:
        return float(curve.to_linear(np.array([given]))[0])
    # Full ink is no saturated sensor, and a bare array's type says nothing about its camera.
    return None if picture.colour == "cmyk" or picture.format == "NumPy" else picture.white


def _curve(name: str, picture: Picture) -> ToneCurve:
    return ToneCurve(name, picture.white or 1)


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
    return blur_is_in_light(stored.mean(-1), _curve("srgb", picture).to_linear(stored).mean(-1))
