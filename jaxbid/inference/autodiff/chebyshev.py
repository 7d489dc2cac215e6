"""Chebyshev iteration: slower than conjugate gradients, but linear in the residual."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.inference.solvers.cg import Preconditioner, precondition, scaling_of
from jaxbid.model.constraints import Projection
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import Field, Index, Scalar

_DEGREE = 20
# Eigenvalues down to this share of the greatest lose nine tenths of their error in one update.
_REACH = (1.5 / _DEGREE) ** 2


class Chebyshev(AbstractSolver):
    """Stands in for `CG` when a fixed point is differentiated.

    The derivative of its polynomial is left out: at the minimum, that multiplies a residual of 0.
    """

    preconditioner: Preconditioner = eqx.field(static=True)

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: None
    ) -> tuple[Field, None]:
        frozen = quadratic.frozen()
        scaling = scaling_of(frozen, self.preconditioner)

        def scaled(field: Field) -> Field:
            return precondition(self.preconditioner, frozen.space, scaling, field)

        def amplify(_: Index, field: Field) -> Field:
            return scaled(frozen.apply(field / jnp.linalg.norm(field)))

        chirp = jnp.cos(jnp.arange(start.size, dtype=start.dtype) ** 1.5).reshape(start.shape)
        greatest: Scalar = 1.2 * jnp.linalg.norm(jax.lax.fori_loop(0, _DEGREE, amplify, chirp))
        descent = scaled(-quadratic.gradient(start)) / greatest

        def iterate(
            carried: tuple[Field, Field], rates: Float[Array, "2"]
        ) -> tuple[tuple[Field, Field], None]:
            moved, step = carried
            step = rates[0] * step + rates[1] * (descent - scaled(frozen.apply(moved)) / greatest)
            return (moved + step, step), None

        first = 2 / (1 + _REACH) * descent
        (moved, _), _ = jax.lax.scan(iterate, (first, first), jnp.asarray(_rates(), start.dtype))
        return project(start + moved), None


def _rates() -> np.ndarray:
    """The momentum and the step length of each iteration, for eigenvalues from `_REACH` to 1."""
    centre, radius = (1 + _REACH) / 2, (1 - _REACH) / 2
    ratios = [radius / centre]
    for _ in range(_DEGREE - 1):
        ratios.append(1 / (2 * centre / radius - ratios[-1]))
    return np.stack([np.multiply(ratios[1:], ratios[:-1]), 2 * np.array(ratios[1:]) / radius], axis=1)
