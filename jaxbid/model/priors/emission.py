"""Priors for things that shine on a dark ground. The presets use only `Flat`; saved models hold the rest."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Statistics, Strength
from jaxbid.model.noise import PhotonTransfer
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.priors.base import AbstractPrior, Bound, Domain
from jaxbid.operators.linear import sum_over_filters
from jaxbid.operators.space import Field, Scalar, Space

# The radii of the cubes that wipe out a peak, and then fill the moat around it.
_PEAK, _MOAT = 2, 3


class Flat(AbstractPrior):
    """No preference, which leaves the likelihood alone. Only stopping early then holds the noise back."""

    strength: Number = eqx.field(default=1.0, converter=leaf)

    def tighten(self, belief: Belief, domain: Domain) -> None:
        return None

    def message(self, bound: None, strength: Strength, domain: Domain) -> Quadratic:
        return Quadratic(domain.space)

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        nothing = jnp.zeros((), belief.mean.dtype)
        return Statistics(nothing, nothing, 1)


class Significance(AbstractPrior):
    """A penalty on filter responses that are measured in the noise of their place.

    It is linear in a response that noise could have made, and logarithmic past `tail`. So one strength suits
    the sky and a galaxy's core, and a star gathers into a point and keeps its flux.

    Args:
        filters: A name, as for `Prior`. The responses of a pixel form one group.
        floor: In standard deviations, as `tail` is. A smaller response counts as flat.
    """

    filters: str = eqx.field(static=True)
    strength: Number = eqx.field(converter=leaf)
    transfer: PhotonTransfer
    floor: Number = eqx.field(converter=leaf)
    tail: Number = eqx.field(converter=leaf)

    def tighten(self, belief: Belief, domain: Domain) -> Bound:
        sizes, variance = self._sizes(belief, domain)
        return (1 / (sizes * (1 + sizes / self.tail) * variance))[None]

    def message(self, bound: Bound, strength: Strength, domain: Domain) -> Quadratic:
        return domain.quadratic(self.filters, strength * bound)

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        energy = jnp.sum(self.tail * jnp.log1p(self._sizes(belief, domain)[0] / self.tail))
        return Statistics(jnp.zeros_like(energy), energy, 1)

    def _sizes(self, belief: Belief, domain: Domain) -> tuple[Field, Field]:
        # The noise is that of the data. That of the estimate would set the neighbours of a peak free.
        if (light := domain.observed) is None:
            raise ValueError("Significance is a prior for the image, and cannot be put on the PSF.")
        for axis in domain.space.axes:
            light = (jnp.roll(light, 1, axis) + light + jnp.roll(light, -1, axis)) / 3
        variance = self.transfer.variance(light)
        squares = sum_over_filters(domain.squares(self.filters, belief))
        return jnp.sqrt(squares / variance + self.floor**2), variance


class NoMoats(AbstractPrior):
    """Beside a bright peak, the scene is no darker than it is a little further out.

    A star between pixels, or a slightly wrong PSF, is best fitted by a peak in a dark moat. This holds such
    samples to the background, which is the estimate without its peaks and moats. It leaves alone what is
    above that, and any dark lane that has no peak beside it.

    Args:
        strength: The precision with which they are held, over that of the noise.
        contrast: A peak counts if it is this many times as high as the background and its noise.
    """

    strength: Number = eqx.field(converter=leaf)
    transfer: PhotonTransfer
    contrast: Number = eqx.field(converter=leaf)

    def tighten(self, belief: Belief, domain: Domain) -> tuple[Field, Field]:
        background, nearness, variance = self._surroundings(belief.mean, domain.space)
        return nearness / (variance + jnp.maximum(belief.mean - background, 0) ** 2), background

    def message(self, bound: tuple[Field, Field], strength: Strength, domain: Domain) -> Quadratic:
        weight, background = bound
        return domain.quadratic("identity", strength * weight, background)

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        background, nearness, variance = self._surroundings(belief.mean, domain.space)
        squares = (belief.mean - background) ** 2 / variance
        energy = jnp.sum(nearness * jnp.where(belief.mean < background, squares, jnp.log1p(squares))) / 2
        return Statistics(jnp.zeros_like(energy), energy, 1)

    def _surroundings(self, image: Field, space: Space) -> tuple[Field, Field, Field]:
        """The background; how surely a peak is near, from 0 to 1; and the noise's variance there."""
        opened = _greatest(-_greatest(-image, _PEAK, space), _PEAK + _MOAT, space)
        background = -_greatest(-opened, _MOAT, space)
        variance, height = self.transfer.variance(background), _greatest(image, _MOAT, space) - background
        usual = jnp.maximum(background - self.transfer.ground, 0) + 5 * jnp.sqrt(variance)
        return background, height**2 / (height**2 + (self.contrast * usual) ** 2), variance


def _greatest(image: Field, radius: int, space: Space) -> Field:
    """Within a cube around each sample."""
    for axis in space.axes:
        widths = [(radius * (each == axis),) * 2 for each in range(image.ndim)]
        window = [1 + sum(pair) for pair in widths]
        padded = jnp.pad(image, widths, "wrap")
        image = jax.lax.reduce_window(padded, -jnp.inf, jax.lax.max, window, [1] * image.ndim, "VALID")
    return image
