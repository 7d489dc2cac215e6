"""Noise of one variance, with or without outliers."""

from dataclasses import KW_ONLY

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxbid.model.arguments import checked
from jaxbid.model.custom import as_penalty
from jaxbid.model.hyperpriors import Gamma, fixed_or_inferred
from jaxbid.model.noise.base import AbstractNoise
from jaxbid.model.numbers import Number, leaf, require
from jaxbid.model.penalties import AbstractPenalty, Cauchy, Square
from jaxbid.operators.space import Field, Scalar


@checked("penalty")
class GaussianNoise(AbstractNoise):
    """White Gaussian noise, or with a `penalty`, noise with heavier tails.

    Args:
        precision: One over the variance: a number, or a `Gamma` to infer it.
        penalty: A function of the residual's size in standard deviations; `s² / 2` by default.
        clip_level: Where the sensor saturates. The light at a pixel of this value may have been any brighter.
    """

    precision: Gamma | Number = eqx.field(default_factory=Gamma, converter=fixed_or_inferred)
    _: KW_ONLY
    penalty: AbstractPenalty = eqx.field(default_factory=Square, converter=as_penalty)
    clip_level: Number | None = eqx.field(default=None, converter=leaf)

    @property
    def ceiling(self) -> Number | None:
        return self.clip_level

    def variance(self, predicted: Field, scale: Scalar) -> Scalar:
        return jnp.ones((), predicted.dtype)


@checked()
def RobustNoise(
    precision: Gamma | ArrayLike | None = None,
    *,
    threshold: ArrayLike = 4.0,
    clip_level: ArrayLike | None = None,
) -> GaussianNoise:
    """Gaussian noise with outliers: residuals past `threshold` standard deviations count ever less."""
    require("RobustNoise's threshold", leaf(threshold), 0)
    return GaussianNoise(
        Gamma() if precision is None else precision, penalty=Cauchy(threshold), clip_level=clip_level
    )
