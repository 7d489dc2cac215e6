"""Numbers as pytree leaves."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

# NumPy arrays until a fit is traced, which spares compiling anything while a model is built.
Number = Float[Array, "..."]


def leaf(value: Any) -> Any:
    """A float array, so that a new value neither compiles again nor hides from `vmap` and `grad`."""
    return value if value is None or isinstance(value, jax.Array) else np.asarray(value, float)


def tables(factors: Mapping[str, Any] | None) -> dict[str, Number]:
    """Convert an `anneal` argument."""
    return {name: leaf(values) for name, values in (factors or {}).items()}


def require(name: str, value: Any, low: float, high: float = np.inf, *, allow_low: bool = False) -> None:
    """Refuse a concrete number outside its range. Traced numbers cannot be checked."""
    if isinstance(value, np.ndarray):
        above = value >= low if allow_low else value > low
        if not np.all(above & (value <= high) & np.isfinite(value)):
            bounds = f"{'at least' if allow_low else 'above'} {low:g}"
            bounds += f" and at most {high:g}" if np.isfinite(high) else " and finite"
            raise ValueError(f"{name} must be {bounds}, but is {value}.")
