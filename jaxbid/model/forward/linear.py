"""Any linear JAX function as a forward model."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from jaxbid.model.forward.base import AbstractForward, require_linear
from jaxbid.model.numbers import validating
from jaxbid.model.tracing import traced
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
    program: Callable[..., Array] = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Array], shape: int | Iterable[int]) -> None:
        if not callable(function):
            raise TypeError(f"Linear takes a function of the image, not a {type(function).__name__}.")
        sides = np.atleast_1d(np.asarray(shape))
        if sides.ndim != 1 or sides.size == 0 or sides.dtype.kind not in "iu" or np.any(sides < 1):
            raise ValueError(f"Linear takes the image's shape, as whole numbers from 1 up, not {shape!r}.")
        self.shape = tuple(map(int, sides))
        self.numbers, self.program = traced(function, [self.shape], jnp.result_type(float), "Linear")
        require_linear(function, self.shape, "The function of Linear")

    def __call__(self, image: Num[Array | np.ndarray, "..."]) -> Float[Array, "..."]:
        if image.shape != self.shape:
            raise ValueError(f"This Linear takes an image of shape {self.shape}, not {image.shape}.")
        return self.program(self.numbers, jnp.asarray(image))

    def image_shape(self, observed: Shape) -> Shape:
        return self.shape
