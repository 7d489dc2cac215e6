"""Minimisation over the few parameters of a PSF's formula."""

from dataclasses import KW_ONLY
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.inference.solvers.projected import local_curvature
from jaxbid.model.constraints import Projection
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.psf.forms import AbstractForm
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import EXACT, Field, Index

Parameters = Float[Array, " parameters"]


class _Memory(NamedTuple):
    """The form as it stands, and the parameters that the last update found, before its momentum."""

    form: AbstractForm
    solution: Parameters


class Parametric(AbstractSolver):
    """Gauss-Newton steps on the leaves of a form. The engine fills in the `form` that the PSF declares.

    Args:
        iterations: Steps in one update.
        momentum: As for `Projected`.
        exact: Whether each pixel counts at its own weight. Otherwise all count at the greatest, which is
            cheaper, but makes the steps short where the weights differ as much as under photon noise.
    """

    iterations: int = eqx.field(static=True, default=3)
    _: KW_ONLY
    momentum: Number = eqx.field(default=0.0, converter=leaf)
    exact: bool = eqx.field(static=True, default=False)
    form: AbstractForm | None = None

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> _Memory:
        if self.form is None:
            raise self.refuse("a field that is confined to no form")
        return _Memory(self.form, ravel_pytree(self.form)[0])

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: _Memory
    ) -> tuple[Field, _Memory]:
        slope = quadratic.gradient(start)
        curve = quadratic.apply if self.exact else local_curvature(quadratic, fixed_sum=True)[0]
        first, rebuild = ravel_pytree(memory.form)

        def render(parameters: Parameters) -> Field:
            return jnp.asarray(rebuild(parameters).render(start.shape))

        def cost(parameters: Parameters) -> Float[Array, ""]:
            change = render(parameters) - start
            return jnp.nan_to_num(jnp.sum(change * (slope + curve(change) / 2)), nan=jnp.inf)

        def iterate(_: Index, parameters: Parameters) -> Parameters:
            tangents = jnp.moveaxis(jax.jacfwd(render)(parameters), -1, 0)
            flat = tangents.reshape(len(first), -1)
            along = partial(jnp.matmul, flat, precision=EXACT)
            curvature = along(jax.vmap(curve)(tangents).reshape(flat.shape).T)
            damping = 1e-4 * jnp.diag(jnp.diag(curvature)) + jnp.finfo(flat.dtype).eps * jnp.eye(len(first))
            step = jnp.linalg.solve(
                curvature + damping, along((slope + curve(render(parameters) - start)).ravel())
            )
            trials = parameters - jnp.array([1, 0.5, 0.1, 0], flat.dtype)[:, None] * step
            return trials[jnp.argmin(jax.vmap(cost)(trials))]

        solution = jax.lax.fori_loop(0, self.iterations, iterate, first)
        ahead = solution + self.momentum * (solution - memory.solution)
        return render(ahead), _Memory(rebuild(ahead), solution)
