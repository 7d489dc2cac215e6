"""Gamma hyperpriors on the positive numbers of a model, and how they are found in it and replaced."""

import copy
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Num

from jaxbid.model.arguments import checked, is_numeric, mistake
from jaxbid.model.numbers import Number, Tree, leaf, name_of_path, require
from jaxbid.operators.space import Scalar

Strength = Float[Array, "*#responses"]


class Statistics(NamedTuple):
    """All that a factor says of its strength α: its cost is `size * mean(α * energy - exponent * log(α))`.

    Attributes:
        members: How many of the `size` share each value of α. By default the shape of `energy` tells.
        reference: The exponent against which a `confidence` is weighed, if `exponent` changes during a fit.
    """

    exponent: Strength
    energy: Strength
    size: Scalar | int
    members: Num[Array, "*#responses"] | int | None = None
    reference: Strength | None = None

    @property
    def sharing(self) -> Any:
        return self.size / self.energy.size if self.members is None else self.members


def fixed_or_inferred(value: Any) -> Any:
    """Convert an argument that is a number or a `Gamma`."""
    return value if isinstance(value, Gamma) else leaf(value)


def _argument(name: str) -> Any:
    """A field of `Gamma`, which cannot be annotated with its own class."""

    def convert(value: Any) -> Any:
        if not (value is None or isinstance(value, Gamma) or is_numeric(value)):
            raise mistake("Gamma", name, "a number, or another Gamma", value)
        return fixed_or_inferred(value)

    return eqx.field(default=None, converter=convert)


@checked("mean", "shape", "rate")
class Gamma(eqx.Module):
    """Marks a positive number of a prior, a noise model or a PSF's form as unknown, with a Gamma hyperprior.

    For a strength or a precision α, `1 / E[α] = confidence / mean + (1 - confidence) / estimate`, where
    `estimate` is what the data alone say (Babacan et al., eqs. 43 to 46). The variance `1 / α` then has
    the inverse-Gamma prior of Bishop et al. `Gamma.of` takes a shape and a rate instead.

    Args:
        mean: The prior mean, which is also the starting value; or another `Gamma`, to infer it too. Without
            one, the hyperprior is flat in the logarithm, and the start comes from the data.
        confidence: From 0, where the data decide alone, to 1, where `mean` is kept.
        shape, rate: Those of `Gamma.of`.
    """

    mean: Any = _argument("mean")
    confidence: Number = eqx.field(default=0.0, converter=leaf)
    _: KW_ONLY
    shape: Any = _argument("shape")
    rate: Any = _argument("rate")
    # The greatest value that the number can take, which its owner sets.
    most: int | None = eqx.field(default_factory=lambda: None, static=True, init=False)

    @staticmethod
    def of(shape: "Gamma | ArrayLike", rate: "Gamma | ArrayLike") -> "Gamma":
        """The hyperprior whose density is proportional to `α**(shape - 1) * exp(-rate * α)`.

        Either argument may be a `Gamma` itself. With `regions`, each region's strength has this hyperprior.
        """
        return Gamma(shape=shape, rate=rate)

    def __check_init__(self) -> None:
        for name in ("mean", "shape", "rate"):
            require(f"A Gamma's {name}", getattr(self, name), 0)
        require("A Gamma's confidence", self.confidence, 0, 1, allow_low=True)
        if (self.shape is None) != (self.rate is None) or not (self.shape is None or self.mean is None):
            raise ValueError("A Gamma takes either a mean and a confidence, or a shape and a rate.")
        is_confident = isinstance(self.confidence, Array) or self.confidence.any()
        if self.mean is None and not isinstance(self.confidence, Array) and is_confident:
            raise ValueError("A Gamma with a confidence needs a mean to be confident of.")
        if isinstance(self.mean, Gamma) and not is_confident:
            raise ValueError("A Gamma whose mean is inferred needs a confidence above 0.")

    @property
    def expected(self) -> Any:
        """The prior mean, if there is one. A `Gamma` within this one counts at its own."""
        mean, shape, rate = started((self.mean, self.shape, self.rate))
        return mean if shape is None else shape / rate

    def start(self, statistics: Statistics) -> Strength:
        estimate = self.update(statistics)
        return estimate if self.mean is None else jnp.broadcast_to(self.mean, estimate.shape)

    def update(self, statistics: Statistics) -> Strength:
        """The posterior mean of a strength."""
        count, energy, _, _, reference = statistics
        if self.shape is not None:
            return (count + self.shape / statistics.sharing) / (energy + self.rate / statistics.sharing)
        if self.mean is None:
            return 1 / (energy / count)
        if reference is None:
            return 1 / (self.confidence / self.mean + (1 - self.confidence) * (energy / count))
        held, free = self.confidence * reference, 1 - self.confidence
        return (held + free * count) / (held / self.mean + free * energy)

    def weight(self, statistics: Statistics) -> Strength:
        """The shape, for each of the samples that share a value."""
        if self.shape is not None:
            return self.shape / statistics.sharing
        count = statistics.exponent if statistics.reference is None else statistics.reference
        return count * self.confidence / jnp.where(self.confidence < 1, 1 - self.confidence, 1)

    def posterior_shape(self, statistics: Statistics) -> Strength:
        """The shape of the posterior of each value. Under full confidence it is as good as infinite."""
        shape = (statistics.exponent + self.weight(statistics)) * statistics.sharing
        return jnp.where(self.confidence < 1, shape, 1e12)

    def cost(self, value: Strength, statistics: Statistics) -> Strength:
        """What the hyperprior adds to the free energy for each sample, if the posterior mean is `value`."""
        if (mean := self.expected) is None:
            return jnp.zeros_like(value)
        cost = self.weight(statistics) * (value / mean - 1 - jnp.log(value / mean))
        if self.shape is None:
            return cost
        # With the normalising constants of the hyperprior and the posterior, by which a shape is inferred.
        count = statistics.exponent if statistics.reference is None else statistics.reference
        grown = self.shape + count * statistics.sharing
        return (
            cost
            + (_log_gamma_less_stirling(self.shape) - _log_gamma_less_stirling(grown)) / statistics.sharing
        )

    def point_cost(self, value: Strength, size: Scalar | int) -> Scalar:
        """Minus the log density of `log(value)`, for a number that `size` samples bear on."""
        if (mean := self.expected) is None:
            return jnp.zeros((), value.dtype)
        cost = self.point_shape(size) * (value / mean - 1 - jnp.log(value / mean))
        return jnp.sum(cost if self.shape is None else cost + _log_gamma_less_stirling(self.shape))

    def point_shape(self, size: Scalar | int) -> Any:
        """A confidence counts as it would for the precision of `size` Gaussian samples."""
        odds = self.confidence / jnp.maximum(1 - self.confidence, 1e-6)
        return odds * size / 2 if self.shape is None else self.shape


# The methods of a model's part see each `Gamma` replaced by a number, which is what a static checker is told.
if TYPE_CHECKING:
    Inferable = Number
else:
    Inferable = Gamma | Number


def within(value: Any, start: float, most: int) -> Any:
    """Convert an argument whose `Gamma` has a natural `start` and an upper limit."""
    if not isinstance(value, Gamma):
        return leaf(value)
    limited = Gamma(start) if value.mean is None and value.shape is None else copy.copy(value)
    object.__setattr__(limited, "most", most)
    return limited


def is_gamma(part: Any) -> bool:
    return isinstance(part, Gamma)


def hyperpriors(tree: Any, prefix: str = "") -> dict[str, Gamma]:
    """Every `Gamma` in a pytree, also within another, under its path."""
    found = {}
    for path, part in jax.tree.leaves_with_path(tree, is_leaf=is_gamma):
        if is_gamma(part):
            name = name_of_path(path, prefix)
            found |= {name: part} | hyperpriors(
                {"mean": part.mean, "shape": part.shape, "rate": part.rate}, name
            )
    return found


def substituted(tree: Tree, values: Mapping[str, Any], prefix: str = "") -> Tree:
    """`tree` with each `Gamma` that `values` names replaced by its value."""

    def replaced(path: Any, part: Any) -> Any:
        if not is_gamma(part):
            return part
        name = name_of_path(path, prefix)
        if name in values:
            return values[name]
        part = copy.copy(part)
        for field in ("mean", "shape", "rate"):
            object.__setattr__(part, field, substituted(getattr(part, field), values, f"{name}.{field}"))
        return part

    return jax.tree.map_with_path(replaced, tree, is_leaf=is_gamma) if values else tree


def started(tree: Tree) -> Tree:
    """`tree` with every `Gamma` replaced by its prior mean, or by 1 if it has none."""

    def first(part: Any) -> Any:
        if not is_gamma(part):
            return part
        return 0 * part.confidence + 1 if (mean := part.expected) is None else mean

    return jax.tree.map(first, tree, is_leaf=is_gamma)


def strength_cost(declared: Gamma | Number, value: Strength, statistics: Statistics) -> Scalar:
    """A factor's whole part of the free energy, up to a constant."""
    count, energy, size, *_ = statistics
    cost = value * energy - count * jnp.log(jnp.where(count > 0, value, 1) + jnp.finfo(energy.dtype).tiny)
    if isinstance(declared, Gamma):
        cost += declared.cost(value, statistics)
    return size * jnp.mean(cost)


def _log_gamma_less_stirling(x: Any) -> Any:
    """`log Γ(x) - x log x + x`, without the cancellation that float32 suffers at a large `x`."""
    small = jnp.minimum(x, 8)
    series = jnp.log(2 * math.pi / x) / 2 + 1 / (12 * x) - 1 / (360 * jnp.maximum(x, 8) ** 3)
    return jnp.where(x < 8, gammaln(small) - small * jnp.log(small) + small, series)
