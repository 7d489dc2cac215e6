"""The noise of a photograph, and the errors of its model."""

import equinox as eqx
import jax.numpy as jnp

from jaxbid.model.arguments import checked
from jaxbid.model.custom import as_penalty
from jaxbid.model.hyperpriors import Gamma, fixed_or_inferred
from jaxbid.model.noise.base import AbstractNoise
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.penalties import AbstractPenalty, Cauchy
from jaxbid.operators.space import Field, Scalar, Space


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
    glare: Number = eqx.field(converter=leaf)
    roughness: Number = eqx.field(converter=leaf)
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
