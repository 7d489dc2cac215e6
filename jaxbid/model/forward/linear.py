"""Any linear JAX function as a forward model."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from jaxbid.model.custom import as_type_of
from jaxbid.model.forward.base import AbstractForward, require_linear
from jaxbid.model.numbers import validating
from jaxbid.operators.space import Shape


@validating
class Linear(AbstractForward):
    """A linear function of the image, such as a blur followed by binning. JAX derives its adjoint.

    The function is traced here, once, and the arrays that it closes over become leaves. Each new `Linear`
    compiles again, so declare it outside your loop.

    Args:
        function: Takes an image and gives what would be observed without noise, as one real array of any
            shape. It decides for itself what lies past the image's border.
        shape: That of the image.
    """

    numbers: list[Any]
    program: Callable[[list[Any], Array], Array] = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Array], shape: int | Iterable[int]) -> None:
        if not callable(function):
            raise TypeError(f"Linear takes a function of the image, not a {type(function).__name__}.")
        sides = np.atleast_1d(np.asarray(shape))
        if sides.ndim != 1 or sides.size == 0 or sides.dtype.kind not in "iu" or np.any(sides < 1):
            raise ValueError(f"Linear takes the image's shape, as whole numbers from 1 up, not {shape!r}.")
        self.shape = tuple(map(int, sides))
        self.numbers, self.program = _traced(function, self.shape)
        require_linear(function, self.shape, "The function of Linear")

    def __call__(self, image: Num[Array | np.ndarray, "..."]) -> Float[Array, "..."]:
        if image.shape != self.shape:
            raise ValueError(f"This Linear takes an image of shape {self.shape}, not {image.shape}.")
        return self.program(self.numbers, jnp.asarray(image))

    def image_shape(self, observed: Shape) -> Shape:
        return self.shape


def _traced(function: Callable[[Array], Array], shape: Shape) -> tuple[list[Any], Callable[..., Array]]:
    """The numbers in `function`, and the rest of it, which no later change to `function` can reach."""
    try:
        with jax.default_matmul_precision("highest"):
            # JAX would remember a trace of `function` itself, whatever has changed since.
            traced = jax.make_jaxpr(lambda image: function(image))(
                jax.ShapeDtypeStruct(shape, jnp.result_type(float))
            )
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError("The function of Linear must be written in JAX, not in NumPy or SciPy.") from error
    jaxpr = traced.jaxpr
    # Indices stay inside, so that `jax.grad` accepts a whole model.
    numbers, indices = eqx.partition(
        [each if isinstance(each, jax.Array) else np.asarray(each) for each in traced.consts],
        lambda each: isinstance(each, jax.core.Tracer) or eqx.is_inexact_array(each),
    )

    def program(numbers: list[Any], image: Array) -> Array:
        values, variables = [*eqx.combine(numbers, indices), image], [*jaxpr.constvars, *jaxpr.invars]
        *constants, argument = map(as_type_of, values, variables)
        return jax.core.eval_jaxpr(jaxpr, constants, argument)[0]

    return numbers, program
