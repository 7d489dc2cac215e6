"""Hard constraints on a field, each as the map that restores it."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbid.model.arguments import checked, mistake
from jaxbid.operators.space import Field, offsets_from_origin, varying

Support = Bool[Array, "*#field"]
# A name, or a function that gives the nearest field that is allowed.
Constraint = str | Callable[[Field], Field]


@checked()
class Box(eqx.Module):
    """The constraint that every sample lies from `low` to `high`. New limits compile again."""

    low: float = eqx.field(static=True, default=-math.inf, converter=float)
    high: float = eqx.field(static=True, default=math.inf, converter=float)

    def __check_init__(self) -> None:
        if not self.low < self.high:
            raise ValueError(f"A Box's low must be below its high, but they are {self.low} and {self.high}.")

    def __call__(self, field: Field) -> Field:
        return jnp.clip(field, self.low, self.high)


def _simplex(field: Field, support: Support) -> Field:
    """The nearest point that is not negative and sums to 1, by Michelot's iteration on the threshold."""

    def threshold(active: Support, values: Field) -> Array:
        return (jnp.sum(jnp.where(active, values, 0)) - 1) / jnp.sum(active)

    def raise_threshold(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        return levels[1], threshold(support & (frozen > levels[1]), frozen)

    # The search is piecewise constant; the derivative comes from the last step alone.
    frozen, support = jax.lax.stop_gradient(field), jnp.broadcast_to(support, field.shape)
    start = varying((jnp.array(-jnp.inf, field.dtype), threshold(support, frozen)))
    level, _ = jax.lax.while_loop(lambda levels: levels[1] > levels[0], raise_threshold, start)
    return jnp.maximum(field - threshold(support & (frozen > level), field), 0)


def _symmetric(field: Field, support: Support) -> Field:
    """Equal at opposite offsets from the origin."""
    return (field + jnp.roll(jnp.flip(field), [1 - n % 2 for n in field.shape], range(field.ndim))) / 2


def _zero_crossing(field: Field, support: Support) -> Field:
    """Zero from the first sample that is not positive, going outwards from the origin along each axis."""
    offsets = offsets_from_origin(field.shape, field.dtype)
    for axis, offset in enumerate(offsets):
        line = field[tuple(slice(None) if a == axis else n // 2 for a, n in enumerate(field.shape))]
        reach = jnp.min(jnp.where((line <= 0) & (offset.ravel() != 0), jnp.abs(offset.ravel()), jnp.inf))
        support &= jnp.abs(offset) < reach
    return jnp.where(support, field, 0)


_RULES: dict[str, Callable[[Field, Support], Field]] = {
    "simplex": _simplex,
    "nonnegative": lambda field, support: jnp.maximum(field, 0),
    "unit-sum": lambda field, support: field / jnp.sum(jnp.where(support, field, 0)),
    "unit-norm": lambda field, support: field / jnp.linalg.norm(jnp.where(support, field, 0).ravel()),
    "symmetric": _symmetric,
    "zero-crossing": _zero_crossing,
}


def as_constraints(given: Any, owner: str = "PSF") -> tuple[Constraint, ...]:
    """Convert and check a `constraints` argument."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    listed: tuple[Any, ...] = () if given is None else tuple(given) if is_list else (given,)
    for each in listed:
        if isinstance(each, type) or not (isinstance(each, str) or callable(each)):
            raise mistake(owner, "constraints", "names, a Box or projection functions", each)
        if isinstance(each, str) and each not in _RULES:
            raise ValueError(
                f"Unknown constraint {each!r}; choose from {', '.join(_RULES)}, or pass a Box or a function."
            )
    return listed


def is_projection(constraint: Constraint) -> bool:
    """Whether it is to be enforced at every step of a solver, and not just at its end."""
    return constraint in ("simplex", "unit-norm") or callable(constraint)


def _projected(function: Callable[[Field], Field], field: Field) -> Field:
    try:
        result = jnp.asarray(function(field), field.dtype)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError("A constraint must be written in JAX, not in NumPy or SciPy.") from error
    if result.shape != field.shape:
        raise ValueError(
            f"A constraint must keep the shape {field.shape} of its field, but gave {result.shape}."
        )
    return result


class Projection(eqx.Module):
    """A field's constraints, applied in order. Outside `support` the field is 0."""

    constraints: tuple[Constraint, ...] = eqx.field(static=True)
    support: Support | None = None

    def __call__(self, field: Field) -> Field:
        support = jnp.ones((), bool) if self.support is None else self.support
        for each in self.constraints:
            field = _RULES[each](field, support) if isinstance(each, str) else _projected(each, field)
        return field if self.support is None else jnp.where(support, field, 0)
