"""Blur mixes light, but a photograph stores that light through a tone curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

# The sRGB curve is straight up to this stored value, with this slope.
_TOE, _TOE_SLOPE = 0.04045, 12.92


@dataclass(frozen=True)
class ToneCurve:
    """`light = stored ** label`, or the curve that `label` names. Black is 0 and white is 1 on both sides.

    Both ends of a curve are continued, so that it clips nothing.
    """

    label: str | float = "linear"

    @staticmethod
    def parse(value: Any) -> "ToneCurve":
        if isinstance(value, ToneCurve):
            return value
        if isinstance(value, str) and value in ("linear", "srgb"):
            return ToneCurve(value)
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not 0.1 <= float(value) <= 10:
            raise ValueError(f"A tone curve is linear, srgb or an exponent from 0.1 to 10, not {value!r}.")
        return ToneCurve("linear" if value == 1 else float(value))

    @property
    def is_linear(self) -> bool:
        return self.label == "linear"

    @property
    def exponent(self) -> float:
        """That of the power which is nearest to the curve."""
        return {"linear": 1.0, "srgb": 2.2}[self.label] if isinstance(self.label, str) else self.label

    def to_light(self, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        if self.label != "srgb":
            return _power(values, self.exponent)
        return np.where(values <= _TOE, values / _TOE_SLOPE, ((np.maximum(values, 0) + 0.055) / 1.055) ** 2.4)

    def from_light(self, light: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        if self.label != "srgb":
            return _power(light, 1 / self.exponent)
        curved = 1.055 * np.maximum(light, 0) ** (1 / 2.4) - 0.055
        return np.where(light <= _TOE / _TOE_SLOPE, light * _TOE_SLOPE, curved)


def _power(values: Float[np.ndarray, "*shape"], exponent: float) -> Float[np.ndarray, "*shape"]:
    """Below black it goes on straight, since a root would magnify every undershoot."""
    return values if exponent == 1 else np.where(values > 0, np.abs(values) ** exponent, values)
