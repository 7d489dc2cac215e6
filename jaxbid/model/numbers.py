"""Numbers as pytree leaves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# NumPy arrays until a fit is traced, which spares compiling anything while a model is built.
# Arithmetic meets them only once they are traced, which is what a static checker is told.
if TYPE_CHECKING:
    Number = Float[Array, "..."]
else:
    Number = Float[Array | np.ndarray | np.floating, "..."]
Real = float | int
Declaring = TypeVar("Declaring")


def validating(declaring: Declaring) -> Declaring:
    """Mark a function or a class that checks its own arguments, in better words than a type checker's."""
    function: Any = declaring.__init__ if isinstance(declaring, type) else declaring
    function.__no_type_check__ = True
    return declaring


def leaf(value: Any) -> Any:
    """A float array, so that a new value neither compiles again nor hides from `vmap` and `grad`."""
    return value if value is None or isinstance(value, jax.Array) else stacked(value)


def stacked(values: Any) -> Any:
    """A `leaf` from nested lists, whose items may be traced."""
    try:
        return np.asarray(values, float)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return jnp.asarray(values) * 1.0


def tables(factors: Mapping[str, Any] | None) -> dict[str, Number]:
    """Convert an `anneal` argument."""
    return {name: leaf(values) for name, values in (factors or {}).items()}


def require(name: str, value: Any, low: Real, high: Real = np.inf, *, allow_low: bool = False) -> None:
    """Refuse a concrete number outside its range. Traced numbers cannot be checked."""
    if isinstance(value, np.ndarray):
        above = value >= low if allow_low else value > low
        if not np.all(above & (value <= high) & np.isfinite(value)):
            bounds = f"{'at least' if allow_low else 'above'} {low:g}"
            bounds += f" and at most {high:g}" if np.isfinite(high) else " and finite"
            raise ValueError(f"{name} must be {bounds}, but is {value}.")
