"""A field of experts: learned penalties on pools of the responses of learned filters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.model.gaussians import Belief, Quadratic, Tangent, Term
from jaxbid.model.hyperpriors import Statistics, Strength
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.priors.base import AbstractPrior, Domain
from jaxbid.operators.bank import Bank, Lines
from jaxbid.operators.space import EXACT, Field, Scalar, Space

# Brightness and two opponent colours, at right angles.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# The local light is a mean over this radius, and counts between these multiples of the typical level.
_LOCAL, _DARKEST, _BRIGHTEST = 2.0, 0.03, 8.0
# The variance of the wider of an expert's two Student-t parts, over that of the narrower.
_WIDER = 32.0


class Experts(AbstractPrior):
    """The energy `strength * sum(height * scale² * penalty(s² / scale²))` over pixels and experts.

    An expert's `s²` is a weighted mean of the squared responses at one pixel, so an edge that some filters
    see frees others. Its penalty mixes a narrow logarithm with the share `tail` of a wide one. That is
    concave in `s²`, so the prior has a quadratic bound like any other. The bound touches it at the mean,
    whatever the family, since that is how its numbers are learned.

    Attributes:
        filters: Those of the brightness, and in a colour prior then those of both opponent colours.
        pooling: For each of these banks, the weight of each filter in each expert.
        level: The typical value of the image, where 0 is black.
        shading: The powers of the local light, over `level`, that multiply `scale²` and `height`.
    """

    filters: tuple[Number, ...]
    pooling: tuple[Number, ...]
    heights: Number
    scales: Number
    tails: Number
    _: KW_ONLY
    strength: Number = eqx.field(default=1.0, converter=leaf)
    level: Number = eqx.field(default=1.0, converter=leaf)
    shading: Number = eqx.field(default=(0.0, 0.0), converter=leaf)

    def tighten(self, belief: Belief, domain: Domain) -> Field:
        """The point itself. Its weights are many, and a solver that takes the tangent never needs them."""
        return belief.mean

    def weights(self, bound: Field, strength: Strength) -> None:
        """None are kept, since there is a map for each of its many filters."""

    def message(self, bound: Field, strength: Strength, domain: Domain) -> Quadratic:
        bank, maps = self._bank(domain.space), self._maps(domain)

        def react(responses: list[Lines], maps: Lines) -> list[Lines]:
            weights = self._weights(responses, maps, strength)
            return [weight * each for weight, each in zip(weights, responses, strict=True)]

        flat = self._per_plane([strength * jnp.sum(self.heights * each.T, 1) for each in self.pooling])
        tangent = Tangent(
            bound, bank.apply_and_adjoint(bound, react, maps), bank.total_power(jnp.hstack(flat))
        )
        weights = self._weights(self._lines(bank, bank.apply(bound)), maps.reshape(2, -1), strength)
        weight = jnp.concatenate(weights).reshape(bank.response_shape)
        return Quadratic(domain.space, terms=(Term(bank, weight, None, "a learned prior", tangent),))

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        bank, maps = self._bank(domain.space), self._maps(domain).reshape(2, -1)
        responses = self._lines(bank, bank.apply(belief.mean))
        pooled, tails = self._pooled(responses, maps), self.tails[:, None]
        penalties = ((1 - tails) * jnp.log1p(pooled) + tails * _WIDER * jnp.log1p(pooled / _WIDER)) / 2
        energy = jnp.sum((self.heights * self.scales**2)[:, None] * penalties * maps[1] / maps[0])
        if belief.covariance is not None:
            weights = jnp.concatenate(self._weights(responses, maps, 1.0)).reshape(bank.response_shape)
            energy += jnp.sum(weights * belief.response_variance(bank)) / 2
        return Statistics(jnp.zeros_like(energy), energy / domain.space.size, domain.space.size)

    def _bank(self, space: Space) -> Bank:
        channels = 1 if space.channel_axis is None else space.shape[space.channel_axis]
        is_colour = len(self.filters) > 1
        if len(space.axes) != 2 or not space.fills_canvas:
            raise ValueError(
                f"A learned prior is for images of two axes, not a field of shape {space.frame}."
            )
        if space.is_stack or channels != (3 if is_colour else 1):
            kind = "colour needs three channels" if is_colour else "grey takes one channel"
            raise ValueError(f"A learned prior in {kind}, but the model's image has {channels}.")
        mixing = _OPPONENT if is_colour else np.ones((1, 1))
        return Bank(kernels=tuple(self._per_plane(self.filters)), mixing=mixing, space=space)

    def _maps(self, domain: Domain) -> Float[Array, "2 rows columns"]:
        """The factors on `1 / scale²` and on `height`."""
        assert domain.observed is not None
        light, channels = domain.observed, domain.space.channel_axis
        light = light if channels is None else jnp.mean(light, channels)
        local = Space.plain(light.shape).smooth(light, _LOCAL) / self.level
        logs = jnp.log(jnp.clip(local, 0, _BRIGHTEST) + _DARKEST)
        return jnp.stack([jnp.exp(-self.shading[0] * logs), jnp.exp(self.shading[1] * logs)])

    def _pooled(self, responses: list[Lines], maps: Lines) -> Lines:
        """Each expert's `s² / scale²`."""
        squares = [responses[0] ** 2, sum(each**2 for each in responses[1:])]
        parts = zip(self.pooling, squares, strict=False)
        scales = self.scales[:, None]
        return maps[0] * sum(jnp.matmul(pool / scales**2, each, precision=EXACT) for pool, each in parts)

    def _weights(self, responses: list[Lines], maps: Lines, strength: Strength | float) -> list[Lines]:
        pooled, tails = self._pooled(responses, maps), self.tails[:, None]
        slopes = (
            maps[1] * (1 + (tails + (1 - tails) / _WIDER) * pooled) / ((1 + pooled) * (1 + pooled / _WIDER))
        )
        # Upside down, an array is not updated in place, which XLA does without vector instructions.
        slopes, pools = slopes[::-1], ((strength * self.heights * each.T)[:, ::-1] for each in self.pooling)
        return self._per_plane([jnp.matmul(each, slopes, precision=EXACT) for each in pools])

    @staticmethod
    def _per_plane(banks: Sequence[Number]) -> list[Number]:
        """The opponent colours share all their numbers, so no hue is favoured."""
        return [*banks, *banks[1:]]

    @staticmethod
    def _lines(bank: Bank, responses: Float[Array, "filters *grid"]) -> list[Lines]:
        ends = np.cumsum([len(each) for each in bank.kernels])
        return list(jnp.split(responses.reshape(len(responses), -1), ends[:-1]))
