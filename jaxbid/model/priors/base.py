"""What the engine asks of a prior."""

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbid.model.arguments import is_numeric, mistake
from jaxbid.model.beliefs import Belief
from jaxbid.model.hyperpriors import Gamma, Strength
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.priors.functions import FilterFunction, FilterOperators
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.filters import Filters, NamedFilters, stencil
from jaxbid.operators.linear import AbstractOperator, Border, Responses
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
        bank = self._operator(filters)
        return (bank.apply(belief.mean) - target) ** 2 + belief.response_variance(bank)

    def quadratic(
        self, filters: Any, weight: Float[ArrayLike, "..."], target: Float[ArrayLike, "..."] | None = None
    ) -> Quadratic:
        """`½ Σ weight · (filters(field) - target)²`. Quadratics can be added."""
        bank, weight = self._operator(filters), jnp.asarray(weight, self.scale.dtype)
        weight = jnp.expand_dims(weight, range(len(bank.response_shape) - weight.ndim))
        squares = Quadratic.of_filters(bank, weight, "a prior with uneven weights")
        if target is None:
            return squares
        return squares + Quadratic(self.space, slope=-bank.adjoint(weight * target))

    def operators(
        self,
        filters: Filters | FilterFunction | FilterOperators,
        border: Border | None = None,
        fields: int = 1,
        name: str = "a prior",
    ) -> FilterOperators:
        """The filters of the prior `name`, laid on this canvas."""
        if isinstance(filters, FilterFunction):
            return filters.on(self.space, fields, self.scale.dtype, name)
        if isinstance(filters, FilterOperators):
            return filters
        return FilterOperators((stencil(filters, self.space, border),), self.space)

    def _operator(self, filters: Any) -> AbstractOperator:
        return self.operators(as_filters(filters)).operators[0]


class Density(NamedTuple):
    """What `evidence` may assume of a prior. The defaults hold for any energy of the field alone.

    Attributes:
        exists: Whether the energy is that of a probability density.
        is_gaussian: Whether it is quadratic, under strengths that are fixed or the same everywhere.
        scales_with_strength: Whether its normalising constant is a known power of its one strength.
        infers_map: Whether a strength is inferred for each region, which makes it a mixture.
    """

    exists: bool = True
    is_gaussian: bool = False
    scales_with_strength: bool = False
    infers_map: bool = False


class AbstractPrior(eqx.Module):
    """An energy `strength * f(field)` with an upper bound that is quadratic in the field.

    A subclass has the field `strength`, a number or a `Gamma`, and defines three methods. In them,
    `belief.mean` is the field on its canvas, `domain.squares(filters, belief)` gives expected squared
    responses, and `domain.quadratic(filters, weight)` builds a message.
    """

    strength: eqx.AbstractVar[Gamma | Number]

    @property
    def named_fields(self) -> tuple[str, ...]:
        """Those on which it acts, if that is not just the one on which it is declared."""
        return ()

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

    # A subclass needs none of the following.

    def as_density(self) -> Density:
        """What the evidence needs to know of it."""
        return Density()

    def laid_once(self, domain: Domain) -> Any:
        """What is too slow to work out from the canvas in every step, or `None`. `with_laid` is given it."""
        return None

    def with_laid(self, laid: Any) -> "AbstractPrior":
        return self

    def counting_at_least(self, share: float) -> "AbstractPrior":
        """With any declared exponent raised to count this share of the field's degrees of freedom."""
        return self

    def message_to(
        self, index: int, beliefs: tuple[Belief, ...], bound: Any, strength: Strength, domain: Domain
    ) -> Quadratic:
        """The bound as a function of one of several `named_fields`, with the others at their means."""
        raise TypeError(f"{type(self).__name__} acts on several fields, so it must define message_to.")


def as_filters(filters: Any, name: str = "Prior") -> Filters | FilterFunction:
    """Convert a `filters` argument."""
    if callable(filters):
        return filters if isinstance(filters, FilterFunction) else FilterFunction(filters)
    listed = list(filters) if isinstance(filters, Iterable) and not isinstance(filters, str) else [filters]
    if not all(
        isinstance(each, str | NamedFilters) or (is_numeric(each) and leaf(each).ndim) for each in listed
    ):
        raise mistake(name, "filters", "a name, a list of names and kernels, or one linear function", filters)
    named = (NamedFilters(each) if isinstance(each, str) else each for each in listed)
    return tuple(each if isinstance(each, NamedFilters) else leaf(each) for each in named)


def as_tuple(priors: Any) -> tuple[Any, ...]:
    """No prior, one or several, as a tuple."""
    return () if priors is None else tuple(priors) if isinstance(priors, tuple | list) else (priors,)


def named_priors(owner: str, priors: Any) -> dict[str, Any]:
    """Each under the name of its factor: `owner` for a lone prior, and `owner.0` and so on in a tuple."""
    if isinstance(priors, tuple):
        return {f"{owner}.{index}": prior for index, prior in enumerate(priors)}
    return {} if priors is None else {owner: priors}


def checked_priors(priors: Any, owner: str, argument: str, *kinds: type) -> Any:
    priors = tuple(priors) if isinstance(priors, Iterable) and not isinstance(priors, str) else priors
    for prior in as_tuple(priors):
        if not isinstance(prior, kinds):
            raise mistake(owner, argument, "a prior, such as TV(), or a list of them", prior)
    return priors


def fields_of(prior: Any) -> tuple[str, ...]:
    """The fields that a prior names, if it names any."""
    return prior.named_fields if isinstance(prior, AbstractPrior) else ()
