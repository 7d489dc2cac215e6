"""The noise of a detector that counts photons, and the errors of its PSF."""

import equinox as eqx
import jax.numpy as jnp

from jaxbid.model.hyperpriors import Gamma, fixed_or_inferred
from jaxbid.model.noise.base import AbstractNoise
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.penalties import AbstractPenalty, Square
from jaxbid.operators.space import Field, Scalar, Space


class PhotonTransfer(eqx.Module):
    """The noise's variance: `noise**2` up to the level `ground`, and `shot` more for each unit above."""

    ground: Number = eqx.field(converter=leaf)
    noise: Number = eqx.field(converter=leaf)
    shot: Number = eqx.field(converter=leaf)

    def variance(self, light: Field) -> Field:
        return self.noise**2 + self.shot * jnp.maximum(light - self.ground, 0)


class CountNoise(AbstractNoise):
    """Photon and read noise, which is taken as stronger around a bright source, where the PSF's errors show.

    The factor is even over the whole source. Its pixels then keep the weights of Poisson's likelihood among
    themselves, under which the fit keeps their flux.

    Args:
        psf_error: The error of the prediction, as a share of its gradient.
        reach: The standard deviation, in pixels, over which that is spread.
        clip_level: Where the sensor saturates.
    """

    transfer: PhotonTransfer
    psf_error: Number = eqx.field(converter=leaf)
    reach: Number = eqx.field(converter=leaf)
    clip_level: Number = eqx.field(converter=leaf)
    precision: Gamma | Number = eqx.field(default=1.0, converter=fixed_or_inferred)
    penalty: AbstractPenalty = eqx.field(default_factory=Square)

    @property
    def ceiling(self) -> Number:
        return self.clip_level

    def variance(self, predicted: Field, scale: Scalar) -> Field:
        shape, variance = predicted.shape, self.transfer.variance(predicted)
        steps = (
            predicted - jnp.roll(predicted, step, axis) for axis in range(len(shape)) for step in (-1, 1)
        )
        errors = self.psf_error**2 * sum(each**2 for each in steps) / 2 / variance
        spread = Space.plain(shape).smooth(errors, self.reach)
        return variance * (1 + jnp.maximum(spread, 0))
