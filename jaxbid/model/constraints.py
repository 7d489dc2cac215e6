"""Hard constraints on a field, each as the map that restores it."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbid.operators.space import Field, offsets_from_origin

Support = Bool[Array, "*#field"]


def _simplex(field: Field, support: Support) -> Field:
    """The nearest point that is not negative and sums to 1, by Michelot's iteration on the threshold."""

    def threshold(active: Support, values: Field) -> Array:
        return (jnp.sum(jnp.where(active, values, 0)) - 1) / jnp.sum(active)

    def raise_threshold(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        return levels[1], threshold(support & (frozen > levels[1]), frozen)

    # The search is piecewise constant; the derivative comes from the last step alone.
    frozen, support = jax.lax.stop_gradient(field), jnp.broadcast_to(support, field.shape)
    start = jnp.array(-jnp.inf, field.dtype), threshold(support, frozen)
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
    "symmetric": _symmetric,
    "zero-crossing": _zero_crossing,
}


def as_constraints(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """Convert and check a `constraints` argument."""
    listed = () if names is None else (names,) if isinstance(names, str) else tuple(names)
    for name in listed:
        if name not in _RULES:
            raise ValueError(f"Unknown constraint {name!r}; choose from {', '.join(_RULES)}.")
    return listed


class Projection(eqx.Module):
    """A field's constraints, applied in order. Outside `support` the field is 0."""

    constraints: tuple[str, ...] = eqx.field(static=True)
    support: Support | None = None

    def __call__(self, field: Field) -> Field:
        support = jnp.ones((), bool) if self.support is None else self.support
        for name in self.constraints:
            field = _RULES[name](field, support)
        return field if self.support is None else jnp.where(support, field, 0)
