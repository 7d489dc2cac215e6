"""Filters that are a linear JAX function of one field or of several."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbid.model.numbers import leaf
from jaxbid.model.tracing import is_linear, split, traced
from jaxbid.operators.derived import Derived
from jaxbid.operators.linear import AbstractOperator, Responses
from jaxbid.operators.space import Field, Shape, Space

# A function that refuses a field's sides is offered the next multiples of these, as wavelets need.
_MULTIPLES = (1, 2, 4, 8, 16, 32, 64)


class FilterOperators(eqx.Module):
    """A prior's filters on one canvas. The responses are the sum of what each field gives.

    Attributes:
        operators: One for each field.
        grid: Where the responses of one filter lie.
        bands: If filters have unlike numbers of responses, these numbers. They then lie end to end.
    """

    operators: tuple[AbstractOperator, ...]
    grid: Space = eqx.field(static=True)
    bands: tuple[int, ...] = eqx.field(static=True, default=())


class FilterFunction(eqx.Module):
    """A function, or a module whose parameters are leaves.

    Attributes:
        parameters: The function with nothing but its numbers.
        skeleton: The rest of it.
    """

    parameters: Any
    skeleton: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        parameters, self.skeleton = split(function)
        self.parameters = jax.tree.map(lambda each: each if eqx.is_array(each) else leaf(each), parameters)

    def __call__(self, *fields: Field) -> Any:
        return eqx.combine(self.parameters, self.skeleton)(*fields)

    def on(self, space: Space, count: int, dtype: jnp.dtype, name: str) -> FilterOperators:
        """As operators on `count` fields in `space`. `name` is that of the prior."""
        sides, bands = self._accepted(space, count, dtype, name), []

        def stacked(*fields: Field) -> Responses:
            widths = [(0, m - n) for n, m in zip(space.shape, sides, strict=True)]
            result = self(*(jnp.pad(field, widths, "symmetric") for field in fields))
            responses, bands[:] = _stacked(jax.tree.leaves(result), len(sides), name)
            return responses.astype(dtype)

        numbers, program = traced(stacked, [space.shape] * count, dtype, name)
        wraps = _probed(numbers, program, space, count, name)
        parts = (_OfOneField(numbers, program, index, count) for index in range(count))
        operators = tuple(Derived(part, space, dtype, tuple(bands), wraps) for part in parts)
        return FilterOperators(operators, _grid(operators[0].response_shape[1:], space), tuple(bands))

    def _accepted(self, space: Space, count: int, dtype: jnp.dtype, name: str) -> Shape:
        """The smallest sides, from those of the field up, that the function takes."""

        def attempt(sides: Shape) -> Shape:
            jax.eval_shape(lambda *fields: self(*fields), *[jax.ShapeDtypeStruct(sides, dtype)] * count)
            return sides

        for multiple in _MULTIPLES:
            steps = (multiple if axis in space.axes else 1 for axis in range(len(space.shape)))
            with contextlib.suppress(Exception):
                return attempt(tuple(n + -n % step for n, step in zip(space.shape, steps, strict=True)))
        try:
            return attempt(space.shape)
        except jax.errors.TracerArrayConversionError:
            # Tracing it will say so.
            return space.shape
        except Exception as error:
            margin = (
                "" if space.shape == space.frame else ", which includes the margin of an unknown boundary"
            )
            raise ValueError(
                f"The filters of {name} must take one array for each of its fields, here {count} of shape "
                f"{space.shape}{margin}, but they raised {type(error).__name__}: {error}"
            ) from error


class _OfOneField(eqx.Module):
    """A traced function of several fields, with all others at 0."""

    numbers: list[Any]
    program: Callable[..., Array] = eqx.field(static=True)
    index: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def __call__(self, field: Field) -> Responses:
        fields = (field if each == self.index else jnp.zeros_like(field) for each in range(self.count))
        return self.program(self.numbers, *fields)


def _stacked(arrays: list[Any], axes: int, name: str) -> tuple[Responses, list[int]]:
    """One stack; or, if the arrays lie on unlike grids, one row and the size of each band in it."""
    if not arrays or not all(jnp.issubdtype(jnp.result_type(each), jnp.floating) for each in arrays):
        raise TypeError(
            f"The filters of {name} must give arrays of real numbers; return the real and the imaginary "
            "part of a complex one."
        )
    stacks = [jnp.reshape(each, (-1, *(jnp.shape(each)[-axes:] or (1,)))) for each in arrays]
    if len({each.shape[1:] for each in stacks}) == 1:
        return jnp.concatenate(stacks), []
    bands = [math.prod(each.shape[1:]) for each in stacks for _ in range(len(each))]
    return jnp.concatenate([each.ravel() for each in stacks])[None], [size for size in bands if size]


def _probed(numbers: list[Any], program: Callable[..., Array], space: Space, count: int, name: str) -> bool:
    """Refuse a function that is not linear, and say whether it is a circular convolution."""
    rng, is_traced = np.random.default_rng(0), [isinstance(each, jax.core.Tracer) for each in numbers]
    if any(t and not eqx.is_inexact_array(n) for n, t in zip(numbers, is_traced, strict=True)):
        return False
    # What holds for random numbers holds for the traced ones.
    numbers = [rng.uniform(0.5, 1, n.shape) if t else n for n, t in zip(numbers, is_traced, strict=True)]
    first, second = rng.standard_normal((2, count, *space.shape))

    def responses(fields: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(program(numbers, *fields))

    one = responses(first)
    if any(is_traced) and not np.isfinite(one).all():
        return False
    if not is_linear(one, responses(second), responses(first - 2 * second)):
        raise ValueError(
            f"The filters of {name} must be linear and finite, but f(a - 2b) differs from f(a) - 2f(b). "
            "Whatever is not linear belongs in the penalty."
        )
    if one.shape[1:] != space.shape or not space.fills_canvas:
        return False
    return all(
        np.abs(responses(np.roll(first, 1, axis)) - np.roll(one, 1, axis)).max() <= 1e-4 * np.abs(one).max()
        for axis in range(1, one.ndim)
    )


def _grid(shape: Shape, space: Space) -> Space:
    if shape == space.shape:
        return space
    axis = space.channel_axis
    keeps_channels = axis is not None and len(shape) == len(space.shape) and shape[axis] == space.shape[axis]
    return Space.plain(shape, channel_axis=axis if keeps_channels else None)
