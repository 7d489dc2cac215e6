"""Priors for things that shine on a dark ground, whose light spans many powers of ten."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Statistics, Strength
from jaxbid.model.noise import PhotonTransfer
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.priors.base import AbstractPrior, Bound, Domain
from jaxbid.operators.linear import NamedFilters, Responses, stencil, sum_over_filters
from jaxbid.operators.space import EXACT, Field, Scalar, Space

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


class Corrections(eqx.Module):
    """A small network that looks around each sample, and gives the logarithm of a factor for each weight.

    `bias` is that of the hidden layer, and then that of the result.
    """

    bias: Number
    first: Number
    second: Number
    last: Number

    def __call__(self, sizes: Sequence[Field], light: Field, data: Field, space: Space) -> Responses:
        """`sizes` are the squared responses of two filters, and `light` and `data` lie above the ground.

        All are in standard deviations of the noise.
        """
        near, smooth = [_smoothed(each, space) for each in sizes], _smoothed(light, space)
        # Roots keep a bright edge from filling all its surroundings.
        far = _smoothed(_smoothed(jnp.sqrt(near[1]), space, 2), space, 4) ** 2
        signed = (light, 2 * (light - smooth), 2 * (smooth - _smoothed(smooth, space, 3)), data)
        features = [
            *(jnp.log(each) / 4 - 0.2 for each in (*sizes, *near, far)),
            *(each * jax.lax.rsqrt(each**2 + 1) * jnp.log(each**2 + 3) / 4 for each in signed),
        ]
        values = jnp.stack(features).reshape(len(features), -1)
        inner, outer = jnp.split(self.bias[:, None], [len(self.first)])
        hidden = _ramp(jnp.matmul(self.first, values, precision=EXACT) + inner)
        hidden += _ramp(jnp.matmul(self.second, hidden, precision=EXACT))
        return jnp.clip(jnp.matmul(self.last, hidden, precision=EXACT) + outer, -12, 8).reshape(
            -1, *light.shape
        )


class Significance(AbstractPrior):
    """A penalty on filter responses that are measured in the noise of their place.

    It is linear in a response that noise could have made, and logarithmic past `tail`. So one strength suits
    the sky and a galaxy's core, and a star gathers into a point and keeps its flux.

    Args:
        filters: Names as for `Prior`, with spaces between them. A pixel's responses to each form one group.
        floor: In standard deviations, as `tail` is. A smaller response counts as flat.
        corrections: Learned factors for the weights, which then belong to no energy.
    """

    filters: str = eqx.field(static=True)
    strength: Number = eqx.field(converter=leaf)
    transfer: PhotonTransfer
    floor: Number = eqx.field(converter=leaf)
    tail: Number = eqx.field(converter=leaf)
    corrections: Corrections | None = None

    def tighten(self, belief: Belief, domain: Domain) -> Bound:
        squares, variance, data = self._squares(belief, domain)
        weights = 1 / (jnp.sqrt(squares) + squares / self.tail) / variance
        if self.corrections is None:
            return weights
        light, data = (
            (each - self.transfer.ground) * jax.lax.rsqrt(variance) for each in (belief.mean, data)
        )
        return weights * jnp.exp(self.corrections(list(squares[:2]), light, data, domain.space))

    def message(self, bound: Bound, strength: Strength, domain: Domain) -> Quadratic:
        first, *others = (
            domain.quadratic(
                name,
                _centred(strength * weight[None], name, domain.space, 1),
                self.transfer.ground if name == "identity" else None,
            )
            for name, weight in zip(self.filters.split(), bound, strict=True)
        )
        return sum(others, start=first)

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        energy = jnp.sum(self.tail * jnp.log1p(jnp.sqrt(self._squares(belief, domain)[0]) / self.tail))
        return Statistics(jnp.zeros_like(energy), energy, 1)

    def _squares(self, belief: Belief, domain: Domain) -> tuple[Responses, Field, Field]:
        """Of the responses, in variances of the noise; those variances; and the smoothed data."""
        # The noise is that of the data. That of the estimate would set the neighbours of a peak free.
        if domain.observed is None:
            raise ValueError("Significance is a prior for the image, and cannot be put on the PSF.")
        variance = self.transfer.variance(data := _smoothed(domain.observed, domain.space))
        above = Belief(belief.mean - self.transfer.ground, belief.covariance)
        banks = (
            _centred(domain.squares(name, above), name, domain.space, -1) for name in self.filters.split()
        )
        return jnp.stack(list(map(sum_over_filters, banks))) / variance + self.floor**2, variance, data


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
        image = jax.lax.stop_gradient(image)
        opened = _greatest(-_greatest(-image, _PEAK, space), _PEAK + _MOAT, space)
        background = -_greatest(-opened, _MOAT, space)
        variance, height = self.transfer.variance(background), _greatest(image, _MOAT, space) - background
        usual = jnp.maximum(background - self.transfer.ground, 0) + 5 * jnp.sqrt(variance)
        return background, height**2 / (height**2 + (self.contrast * usual) ** 2), variance


def _centred(values: Float[Array, "_rows *grid"], name: str, space: Space, direction: int) -> Responses:
    """Moves values from a bank's responses to the samples, or with a `direction` of 1 back.

    A difference lies between two samples. Grouped with one of them alone, it would skew every peak.
    """
    bank, moved = stencil([NamedFilters(name)], space), []
    for index, taps in enumerate(np.abs(bank.coefficients)):
        field = values[index % len(values)]
        for axis, shift in enumerate(np.round(2 * taps @ np.array(bank.offsets) / taps.sum()).astype(int)):
            field = (field + jnp.roll(field, direction * shift, axis)) / 2 if shift else field
        moved.append(field)
    return jnp.stack(moved)


def _greatest(image: Field, radius: int, space: Space) -> Field:
    """Within a cube around each sample."""
    for axis in space.axes:
        widths = [(radius * (each == axis),) * 2 for each in range(image.ndim)]
        window = [1 + sum(pair) for pair in widths]
        padded = jnp.pad(image, widths, "wrap")
        image = jax.lax.reduce_window(padded, -jnp.inf, jax.lax.max, window, [1] * image.ndim, "VALID")
    return image


def _smoothed(image: Field, space: Space, step: int = 1) -> Field:
    for axis in space.axes:
        image = (jnp.roll(image, step, axis) + image + jnp.roll(image, -step, axis)) / 3
    return image


def _ramp(values: Array) -> Array:
    """A smooth one, which unlike softplus needs no exponential."""
    return (values + jnp.sqrt(values**2 + 0.25)) / 2
