"""What the engine asks of a prior."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbid.model.beliefs import Belief
from jaxbid.model.hyperpriors import Gamma, Strength
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.filters import Filters, NamedFilters, stencil
from jaxbid.operators.linear import Responses
from jaxbid.operators.space import Scalar, Space

Bound = Float[Array, "*#responses"]


class Domain(eqx.Module):
    """What a prior may know of its field.

    Attributes:
        scale: A typical size of the field's values.
        observations: The number of observed pixels.
        observed: The observation on the canvas, if the field lies over it.
    """

    space: Space = eqx.field(static=True)
    scale: Scalar
    observations: Scalar
    observed: Float[Array, "*canvas"] | None = None

    def squares(self, filters: Any, belief: Belief, target: Float[ArrayLike, "..."] = 0.0) -> Responses:
        """The mean of `(filters(field) - target)²` under `belief`. `filters` are as for `Prior`."""
        bank = stencil(as_filters(filters), self.space)
        return (bank.apply(belief.mean) - target) ** 2 + belief.response_variance(bank)

    def quadratic(
        self, filters: Any, weight: Float[ArrayLike, "..."], target: Float[ArrayLike, "..."] | None = None
    ) -> Quadratic:
        """`½ Σ weight · (filters(field) - target)²`. Quadratics can be added."""
        bank, weight = stencil(as_filters(filters), self.space), jnp.asarray(weight, self.scale.dtype)
        weight = jnp.expand_dims(weight, range(len(bank.response_shape) - weight.ndim))
        squares = Quadratic.of_filters(bank, weight, "a prior with uneven weights")
        if target is None:
            return squares
        return squares + Quadratic(self.space, slope=-bank.adjoint(weight * target))


class AbstractPrior(eqx.Module):
    """An energy `strength * f(field)` with an upper bound that is quadratic in the field.

    A subclass has the field `strength`, a number or a `Gamma`, and defines three methods. In them,
    `belief.mean` is the field on its canvas, `domain.squares(filters, belief)` gives expected squared
    responses, and `domain.quadratic(filters, weight)` builds a message.
    """

    strength: eqx.AbstractVar[Gamma | Number]

    @abc.abstractmethod
    def tighten(self, belief: Belief, domain: Domain) -> Any:
        """The parameters of the bound that touches the energy at `belief`, as a pytree."""

    @abc.abstractmethod
    def message(self, bound: Any, strength: Strength, domain: Domain) -> Quadratic:
        """The bound, times `strength`, as a function of the field."""

    @abc.abstractmethod
    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> tuple[Any, Any, Any]:
        """`(exponent, energy, size)`, for a cost of `size * (strength * energy - exponent * log(strength))`.

        `share` is the part of the field's degrees of freedom that this prior, among others, constrains.
        """


def as_filters(filters: Any) -> Filters:
    """Convert a `filters` argument."""
    listed = [filters] if isinstance(filters, str) else filters
    return tuple(NamedFilters(each) if isinstance(each, str) else leaf(each) for each in listed)


def as_tuple(priors: Any) -> tuple[Any, ...]:
    """No prior, one or several, as a tuple."""
    return () if priors is None else tuple(priors) if isinstance(priors, tuple | list) else (priors,)


def checked_priors(priors: Any, where: str, *kinds: type) -> Any:
    for prior in as_tuple(priors):
        if not isinstance(prior, kinds):
            raise TypeError(f"{where} takes priors, such as TV(), but was given {prior!r}.")
    return tuple(priors) if isinstance(priors, list) else priors
