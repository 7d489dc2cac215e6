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

    @property
    def curvature(self) -> float:
        """The power of the brightness by which the curve shrinks errors."""
        return 1 - 1 / self.exponent

    def to_light(self, values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
        if self.label != "srgb":
            return _power(values, self.exponent)
        xp = _library(values)
        return xp.where(values <= _TOE, values / _TOE_SLOPE, ((xp.maximum(values, 0) + 0.055) / 1.055) ** 2.4)

    def from_light(self, light: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
        if self.label != "srgb":
            return _power(light, 1 / self.exponent)
        xp, knee = _library(light), _TOE / _TOE_SLOPE
        return xp.where(
            light <= knee, light * _TOE_SLOPE, 1.055 * xp.maximum(light, knee) ** (1 / 2.4) - 0.055
        )


def _library(values: Any) -> Any:
    """NumPy's functions pass a Dask array on to Dask, but cannot take one that JAX traces."""
    return getattr(values, "__array_namespace__", lambda: np)()


def _power(values: Float[Any, "*shape"], exponent: float) -> Float[Any, "*shape"]:
    """Below black it goes on straight, since a root would magnify every undershoot."""
    if exponent == 1:
        return values
    xp = _library(values)
    return xp.where(values > 0, xp.where(values > 0, values, 1) ** exponent, values)
