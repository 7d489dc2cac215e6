"""What the engine asks of a prior."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxbid.model.beliefs import Belief
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength
from jaxbid.model.numbers import Number
from jaxbid.model.quadratic import Quadratic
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


class AbstractPrior(eqx.Module):
    """An energy `strength * f(field)` with an upper bound that is quadratic in the field."""

    strength: eqx.AbstractVar[Gamma | Number]

    @abc.abstractmethod
    def tighten(self, belief: Belief, domain: Domain) -> Any:
        """The parameters of the bound that touches the energy at `belief`, as a pytree."""

    @abc.abstractmethod
    def message(self, bound: Any, strength: Strength, domain: Domain) -> Quadratic: ...

    @abc.abstractmethod
    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        """`share` is the part of the field's degrees of freedom that this prior, among others, constrains."""
