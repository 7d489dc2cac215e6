"""Photon noise."""

from dataclasses import KW_ONLY

import equinox as eqx
import jax.numpy as jnp

from jaxbid.model.arguments import checked
from jaxbid.model.custom import as_penalty
from jaxbid.model.hyperpriors import Gamma, fixed_or_inferred
from jaxbid.model.noise.base import AbstractNoise
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.penalties import AbstractPenalty, Square
from jaxbid.operators.space import Field, Scalar


@checked("penalty")
class PoissonNoise(AbstractNoise):
    """Photon noise, whose variance is `(signal + background) / precision`.

    It is fitted by reweighted least squares, whose fixed point is that of the Poisson likelihood.

    Args:
        precision: Photons per unit of the data, 1 for plain counts: a number, or a `Gamma` to infer it.
        background: A signal whose photon noise equals the detector's Gaussian read noise, that is,
            `precision` times the read variance. Above 0 it makes the noise Poisson-Gaussian.
        penalty: As for `GaussianNoise`.
    """

    precision: Gamma | Number = eqx.field(default_factory=Gamma, converter=fixed_or_inferred)
    _: KW_ONLY
    background: Number = eqx.field(default=0.0, converter=leaf)
    penalty: AbstractPenalty = eqx.field(default_factory=Square, converter=as_penalty)

    def variance(self, predicted: Field, scale: Scalar) -> Field:
        return jnp.maximum(predicted + self.background, 1e-2 * scale)
