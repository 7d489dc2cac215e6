"""Taking a user's function apart, so that its numbers are leaves."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbid.operators.space import Shape


def split(function: Any) -> tuple[Any, Any]:
    """The numbers of a function that is a pytree, such as an Equinox module, and the rest of it."""
    return eqx.partition(function, lambda part: eqx.is_array(part) or isinstance(part, float))


def traced(
    function: Callable[..., Any], shapes: Sequence[Shape], dtype: jnp.dtype, owner: str
) -> tuple[list[Any], Callable[..., Array]]:
    """The numbers that `function` reads, and the rest of it, which no later change to it can reach.

    That is called as `program(numbers, *arrays)`.
    """
    try:
        with jax.default_matmul_precision("highest"):
            # JAX would remember a trace of `function` itself, whatever has changed since.
            closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(
                *(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
            )
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(f"The function of {owner} must be written in JAX, not in NumPy or SciPy.") from error
    jaxpr = closed.jaxpr
    # Indices stay inside, so that `jax.grad` accepts a whole model.
    numbers, indices = eqx.partition(
        [each if isinstance(each, jax.Array) else np.asarray(each) for each in closed.consts],
        lambda each: isinstance(each, jax.core.Tracer) or eqx.is_inexact_array(each),
    )

    def program(numbers: list[Any], *arrays: Any) -> Array:
        constants = list(map(as_type_of, eqx.combine(numbers, indices), jaxpr.constvars))
        return jax.core.eval_jaxpr(jaxpr, constants, *map(as_type_of, arrays, jaxpr.invars))[0]

    return numbers, program


def as_type_of(value: Any, variable: Any) -> Array:
    return jnp.asarray(value, variable.aval.dtype)


def is_linear(one: Any, two: Any, mixed: Any) -> bool:
    """Whether these can be f(a), f(b) and f(a - 2b) of a linear f."""
    one, two, mixed = map(np.asarray, (one, two, mixed))
    return bool(
        np.isfinite(mixed).all() and np.abs(one - 2 * two - mixed).max() <= 1e-2 * np.abs(mixed).max()
    )
