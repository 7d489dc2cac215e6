"""Gamma hyperpriors on strengths and precisions."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.model.arguments import checked
from jaxbid.model.numbers import Number, leaf, require
from jaxbid.operators.space import Scalar

Strength = Float[Array, "*#responses"]


class Statistics(NamedTuple):
    """All that a factor says of its strength α: its cost is `size * mean(α * energy - exponent * log(α))`."""

    exponent: Strength
    energy: Strength
    size: Scalar | int


@checked()
class Gamma(eqx.Module):
    """Marks a strength or a precision as unknown, to be inferred under a Gamma hyperprior.

    The posterior mean obeys `1 / E[α] = confidence / mean + (1 - confidence) / estimate`, where
    `estimate` is what the data alone say (Babacan et al., eqs. 43 to 46). The variance `1 / α` then has
    the inverse-Gamma prior of Bishop et al.

    Args:
        mean: The prior mean, which is also the starting value. Without one, the start comes from the data.
        confidence: From 0, where the data decide alone, to 1, where `mean` is kept.
    """

    mean: Number | None = eqx.field(default=None, converter=leaf)
    confidence: Number = eqx.field(default=0.0, converter=leaf)

    def __check_init__(self) -> None:
        require("A Gamma's mean", self.mean, 0)
        require("A Gamma's confidence", self.confidence, 0, 1, allow_low=True)
        if self.mean is None and not isinstance(self.confidence, Array) and self.confidence.any():
            raise ValueError("A Gamma with a confidence needs a mean to be confident of.")

    def start(self, statistics: Statistics) -> Strength:
        estimate = self.update(statistics)
        return estimate if self.mean is None else jnp.broadcast_to(self.mean, estimate.shape)

    def update(self, statistics: Statistics) -> Strength:
        """The posterior mean."""
        inverse = statistics.energy / statistics.exponent
        if self.mean is not None:
            inverse = self.confidence / self.mean + (1 - self.confidence) * inverse
        return 1 / inverse

    def cost(self, value: Strength, count: Strength) -> Strength:
        """What straying from the prior mean adds to the free energy, in the units of `count`."""
        if self.mean is None:
            return jnp.zeros_like(value)
        rest = jnp.where(self.confidence < 1, 1 - self.confidence, 1)
        ratio = value / self.mean
        return count * self.confidence / rest * (ratio - 1 - jnp.log(ratio))


def fixed_or_inferred(value: Any) -> Any:
    """Convert a `strength` or `precision` argument."""
    return value if isinstance(value, Gamma) else leaf(value)


def strength_cost(declared: Gamma | Number, value: Strength, statistics: Statistics) -> Scalar:
    """A factor's whole part of the free energy, up to a constant."""
    count, energy, size = statistics
    cost = value * energy - count * jnp.log(jnp.where(count > 0, value, 1) + jnp.finfo(energy.dtype).tiny)
    if isinstance(declared, Gamma):
        cost += declared.cost(value, count)
    return size * jnp.mean(cost)
