"""Restarted GMRES, for the linear system of an implicit derivative.

Unlike that of `jax.scipy`, it traces the matrix once, which here is a whole sweep, and it reports failure.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbid.operators.space import EXACT, Scalar

Vector = Float[Array, " size"]

_WINDOW = 30
_MOST_CYCLES = 30
_dot = partial(jnp.matmul, precision=EXACT)


class _Arnoldi(NamedTuple):
    """One cycle. `null` annihilates `hessenberg` from the left, and its length measures the progress."""

    steps: Int[Array, ""]
    basis: Float[Array, "window size"]
    hessenberg: Float[Array, "window window"]
    null: Float[Array, " window"]


def gmres(matrix: Callable[[Vector], Vector], target: Vector) -> Vector:
    """The solution of `matrix(x) = target`, or NaN if none was found."""
    epsilon = jnp.finfo(target.dtype).eps
    norm = jnp.linalg.norm(target)
    target = target / jnp.where(norm > 0, norm, 1)

    def cycle(carried: tuple[Vector, Scalar, Int[Array, ""]]) -> tuple[Vector, Scalar, Int[Array, ""]]:
        solution, _, cycles = carried
        correction, error = _cycle(matrix, target, solution, float(epsilon) ** 0.5)
        return solution + correction, error, cycles + 1

    solution, error, _ = jax.lax.while_loop(
        lambda carried: (carried[1] > 2 * epsilon**0.5) & (carried[2] < _MOST_CYCLES),
        cycle,
        (jnp.zeros_like(target), jnp.ones_like(norm), jnp.int32(0)),
    )
    return jnp.where(error < epsilon ** (1 / 3), norm * solution, jnp.nan)


def _cycle(
    matrix: Callable[[Vector], Vector], target: Vector, solution: Vector, goal: float
) -> tuple[Vector, Scalar]:
    """A correction to `solution`, and the norm of its residual before the correction.

    Step 0 finds the residual, so column 0 of the Hessenberg matrix holds that norm alone.
    """

    def extend(arnoldi: _Arnoldi) -> _Arnoldi:
        step, basis, hessenberg, null = arnoldi
        product = matrix(jnp.where(step == 0, solution, basis[step - 1]))
        vector, column = jnp.where(step == 0, target - product, product), jnp.zeros_like(null)
        # One pass of Gram-Schmidt loses orthogonality in float32.
        for _ in range(2):
            overlaps = _dot(basis, vector)
            vector, column = vector - _dot(overlaps, basis), column + overlaps
        length = jnp.linalg.norm(vector)
        return _Arnoldi(
            step + 1,
            basis.at[step].set(vector / jnp.where(length > 0, length, 1)),
            hessenberg.at[:, step].set(column.at[step].set(length)),
            null.at[step].set(jnp.where(step == 0, 1, -_dot(null, column)) / length),
        )

    def unfinished(arnoldi: _Arnoldi) -> Bool[Array, ""]:
        return (arnoldi.steps <= _WINDOW) & (goal * jnp.linalg.norm(arnoldi.null) < 1)

    blank = jnp.zeros((_WINDOW + 1, _WINDOW + 1), target.dtype)
    start = _Arnoldi(jnp.int32(0), jnp.zeros((_WINDOW + 1, len(target)), target.dtype), blank, blank[0])
    _, basis, hessenberg, _ = jax.lax.while_loop(unfinished, extend, start)
    coefficients = jnp.linalg.lstsq(hessenberg[:, 1:], hessenberg[:, 0])[0]
    # The last cycle takes no step, and older versions of JAX solve a matrix of zeros to NaN.
    coefficients = jnp.where(jnp.any(hessenberg[:, 1:]), coefficients, 0)
    return _dot(coefficients, basis[:-1]), hessenberg[0, 0]
