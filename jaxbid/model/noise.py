"""Noise models: Gaussian, robust and Poisson noise, and those of a camera and of a photon counter."""

import abc
from dataclasses import KW_ONLY

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbid.model.arguments import checked
from jaxbid.model.hyperpriors import Gamma, Inferable, fixed_or_inferred, within
from jaxbid.model.numbers import Number, leaf, require
from jaxbid.model.penalties import AbstractPenalty, Cauchy, Square, as_penalty
from jaxbid.operators.space import Field, Scalar, Space


class AbstractNoise(eqx.Module):
    """Independent noise whose energy is `penalty(|residual| * sqrt(precision / variance))` at each pixel.

    A subclass has the fields `precision`, a number or a `Gamma`, and `penalty`, and defines `variance`.
    """

    precision: eqx.AbstractVar[Gamma | Number]
    penalty: eqx.AbstractVar[AbstractPenalty]

    @property
    def ceiling(self) -> Number | None:
        """The value at which the sensor clips, if it does."""
        return None

    def __check_init__(self) -> None:
        require("The noise precision", self.precision, 0)

    @abc.abstractmethod
    def variance(self, predicted: Field, scale: Scalar) -> Float[Array, "*#canvas"]:
        """The variance at precision 1, given the noise-free image and a typical size of its values."""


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
    threshold: Gamma | ArrayLike = 4.0,
    clip_level: ArrayLike | None = None,
) -> GaussianNoise:
    """Gaussian noise with outliers: residuals past `threshold` standard deviations count ever less."""
    require("RobustNoise's threshold", fixed_or_inferred(threshold), 0)
    return GaussianNoise(
        Gamma() if precision is None else precision,
        penalty=Cauchy(within(threshold, 4.0, 30)),
        clip_level=clip_level,
    )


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
    background: Inferable = eqx.field(default=0.0, converter=fixed_or_inferred)
    penalty: AbstractPenalty = eqx.field(default_factory=Square, converter=as_penalty)

    def variance(self, predicted: Field, scale: Scalar) -> Field:
        return jnp.maximum(predicted + self.background, 1e-2 * scale)


@checked("penalty")
class CameraNoise(AbstractNoise):
    """Gaussian noise with outliers, which grows wherever convolution is a poor model of a photograph.

    An error in the PSF shows at edges, and a highlight holds an unknown amount of light. Trusting the pixels
    around both of these less keeps their ringing from spreading.

    Args:
        precision: One over the variance in flat areas.
        clip_level: Where the sensor saturates.
        highlight: Values above this are highlights.
        roughness: The variance that a squared gradient of 1 adds, relative to that of flat areas.
        glare: What it adds besides in a highlight. A flat white ground is thus not mistrusted.
        reach: The standard deviation, in pixels, over which both are spread.
        penalty: As for `GaussianNoise`.
        channel_axis: That of the model, if it has one.
    """

    precision: Gamma | Number = eqx.field(converter=fixed_or_inferred)
    clip_level: Number = eqx.field(converter=leaf)
    highlight: Number = eqx.field(converter=leaf)
    glare: Inferable = eqx.field(converter=fixed_or_inferred)
    roughness: Inferable = eqx.field(converter=fixed_or_inferred)
    reach: Number = eqx.field(converter=leaf)
    penalty: AbstractPenalty = eqx.field(default_factory=lambda: Cauchy(5.0), converter=as_penalty)
    channel_axis: int | None = eqx.field(default=None, static=True)

    @property
    def ceiling(self) -> Number:
        return self.clip_level

    def variance(self, predicted: Field, scale: Scalar) -> Field:
        shape, channels = predicted.shape, self.channel_axis and self.channel_axis % predicted.ndim
        space = Space.plain(shape, channel_axis=channels)
        edges = sum((predicted - jnp.roll(predicted, 1, axis)) ** 2 for axis in space.axes)
        errors = edges * (self.roughness + self.glare * (predicted > self.highlight))
        return 1 + jnp.maximum(space.smooth(errors, self.reach), 0)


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
