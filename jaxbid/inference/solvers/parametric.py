"""Minimisation over the few parameters of a PSF's formula."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.inference.solvers.projected import local_curvature
from jaxbid.model.constraints import Projection
from jaxbid.model.psf.forms import AbstractForm
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import EXACT, Field, Index


class Parametric(AbstractSolver):
    """Gauss-Newton steps on the leaves of a form, which is this solver's memory."""

    form: AbstractForm
    iterations: int = eqx.field(static=True, default=3)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> AbstractForm:
        return self.form

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: AbstractForm
    ) -> tuple[Field, AbstractForm]:
        slope, (curve, _) = quadratic.gradient(start), local_curvature(quadratic, fixed_sum=True)
        first, rebuild = ravel_pytree(memory)

        def render(parameters: Float[Array, " parameters"]) -> Field:
            return jnp.asarray(rebuild(parameters).render(start.shape))

        def cost(parameters: Float[Array, " parameters"]) -> Float[Array, ""]:
            change = render(parameters) - start
            return jnp.nan_to_num(jnp.sum(change * (slope + curve(change) / 2)), nan=jnp.inf)

        def iterate(_: Index, parameters: Float[Array, " parameters"]) -> Float[Array, " parameters"]:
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

        parameters = jax.lax.fori_loop(0, self.iterations, iterate, first)
        return render(parameters), rebuild(parameters)
