"""Solvers that keep a field feasible at every step: projected gradients, and Gauss-Newton on a form."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbid.inference.solvers.linear import AbstractSolver
from jaxbid.model.arguments import checked
from jaxbid.model.constraints import Projection
from jaxbid.model.gaussians import Quadratic
from jaxbid.model.hyperpriors import hyperpriors, started
from jaxbid.model.numbers import Number, leaf, named_leaves, require
from jaxbid.model.psf.forms import AbstractForm
from jaxbid.operators.linear import Convolution, Stencil
from jaxbid.operators.space import EXACT, Field, Index, Scalar, Space, fast_size


@checked()
class Projected(AbstractSolver):
    """Accelerated projected gradients (FISTA), with the curvature formed once on a small grid.

    Args:
        iterations: Steps in one update.
        momentum: Go on by this share of the way from the last update's solution to this one's. The PSF and
            the image hold each other back, so alternating between them creeps.
    """

    iterations: int = eqx.field(static=True, default=30)
    _: KW_ONLY
    momentum: Number | None = eqx.field(default=None, converter=leaf)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> Field | None:
        for term in quadratic.terms:
            # Its step needs a bound on the curvature, which the nearest circulant matrix need not be.
            if term.target is not None and not isinstance(term.operator, Convolution):
                raise self.refuse(term.source)
        return None if self.momentum is None else start

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: Field | None
    ) -> tuple[Field, Field | None]:
        slope = quadratic.gradient(start)
        curve, steepest = local_curvature(quadratic, fixed_sum="simplex" in project.constraints)

        def iterate(index: Index, carried: tuple[Field, Field]) -> tuple[Field, Field]:
            field, ahead = carried
            moved = project(ahead - (slope + curve(ahead - start)) / steepest)
            return moved, moved + (index / (index + 3)) * (moved - field)

        solution = jax.lax.fori_loop(0, self.iterations, iterate, (start, start))[0]
        if memory is None:
            return solution, None
        return project(solution + self.momentum * (solution - memory)), solution


def local_curvature(quadratic: Quadratic, fixed_sum: bool) -> tuple[Callable[[Field], Field], Scalar]:
    """A cheap product with the curvature, and a bound on its eigenvalues.

    A convolution with uneven weights counts at its greatest weight, so the curvature is never too low.
    """
    space = quadratic.space
    wide = [term for term in quadratic.terms if isinstance(term.operator, Convolution)]
    narrow = Quadratic(
        space, terms=tuple(term for term in quadratic.terms if not isinstance(term.operator, Convolution))
    )
    power = sum(
        (term.operator.total_power(jnp.max(term.weight)) for term in wide),
        start=0 if quadratic.power is None else quadratic.power,
    )
    # Only lags within the field matter, and they fit on a grid of twice its size.
    grid = tuple(min(fast_size(2 * k - 1), n) for k, n in zip(space.shape, space.canvas, strict=True))
    lags = Space(grid, space.canvas, grid, space.spacing, is_kernel=True)
    small = jnp.fft.rfftn(jnp.fft.ifftshift(lags.invert(jnp.broadcast_to(power, space.spectrum_shape)))).real
    if fixed_sum:
        # No step changes the sum, so its curvature, by far the greatest, need not shorten them.
        small = small.at[(0,) * small.ndim].set(0)
    steepest = jnp.max(small) + sum(
        term.operator.greatest_power(jnp.max(term.weight)).astype(small.dtype) for term in narrow.terms
    )

    def curve(field: Field) -> Field:
        curved = jnp.fft.irfftn(small * jnp.fft.rfftn(field, grid), grid)[tuple(map(slice, space.shape))]
        return curved + narrow.apply(field) if narrow.terms else curved

    return curve, steepest + jnp.finfo(small.dtype).tiny ** 0.5


Parameters = Float[Array, " parameters"]


class _FormState(NamedTuple):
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

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> _FormState:
        if self.form is None:
            raise self.refuse("a field that is confined to no form")
        form = started(self.form)
        return _FormState(form, ravel_pytree(form)[0])

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: _FormState
    ) -> tuple[Field, _FormState]:
        slope = quadratic.gradient(start)
        curve = quadratic.apply if self.exact else local_curvature(quadratic, fixed_sum=True)[0]
        first, rebuild = ravel_pytree(memory.form)

        def render(parameters: Parameters) -> Field:
            return jnp.asarray(rebuild(parameters).render(start.shape))

        def prior(parameters: Parameters) -> Scalar:
            return form_cost(self.form, rebuild(parameters), quadratic.space)

        def cost(parameters: Parameters) -> Float[Array, ""]:
            change = render(parameters) - start
            return jnp.nan_to_num(
                jnp.sum(change * (slope + curve(change) / 2)) + prior(parameters), nan=jnp.inf
            )

        def iterate(_: Index, parameters: Parameters) -> Parameters:
            flat, curvature = self._linearised(rebuild(parameters), curve, quadratic.space)
            pull = jnp.matmul(flat, (slope + curve(render(parameters) - start)).ravel(), precision=EXACT)
            step = jnp.linalg.solve(curvature, pull + jax.grad(prior)(parameters))
            trials = parameters - jnp.array([1, 0.5, 0.1, 0], flat.dtype)[:, None] * step
            return trials[jnp.argmin(jax.vmap(cost)(trials))]

        solution = jax.lax.fori_loop(0, self.iterations, iterate, first)
        ahead = solution + self.momentum * (solution - memory.solution)
        return render(ahead), _FormState(rebuild(ahead), solution)

    def variance(self, quadratic: Quadratic, memory: _FormState) -> Field:
        """The variance of each sample of the PSF, from the curvature in the form's parameters."""
        flat, curvature = self._linearised(memory.form, quadratic.apply, quadratic.space)
        return jnp.sum(flat * jnp.linalg.solve(curvature, flat), axis=0).reshape(quadratic.space.shape)

    def _linearised(
        self, form: AbstractForm, curve: Callable[[Field], Field], space: Space
    ) -> tuple[Float[Array, "parameters samples"], Float[Array, "parameters parameters"]]:
        """The PSF's derivative in each parameter, and the damped Gauss-Newton curvature in them."""
        parameters, rebuild = ravel_pytree(form)
        tangents = jnp.moveaxis(
            jax.jacfwd(lambda each: jnp.asarray(rebuild(each).render(space.shape)))(parameters), -1, 0
        )
        flat = tangents.reshape(len(parameters), -1)
        curvature = jnp.matmul(flat, jax.vmap(curve)(tangents).reshape(flat.shape).T, precision=EXACT)
        if hyperpriors(self.form):
            curvature += jax.hessian(lambda each: form_cost(self.form, rebuild(each), space))(parameters)
        damping = 1e-4 * jnp.diag(jnp.diag(curvature)) + jnp.finfo(flat.dtype).eps * jnp.eye(len(flat))
        return flat, curvature + damping


def form_cost(declared: AbstractForm | None, fitted: AbstractForm, space: Space) -> Scalar:
    """What the hyperpriors of a declared form add to the free energy at the fitted one."""
    values, size = named_leaves(fitted), math.prod(space.canvas)
    costs = (
        each.point_cost(values[name], size) for name, each in hyperpriors(declared).items() if name in values
    )
    return sum(costs, start=jnp.zeros((), jnp.result_type(*values.values())))


class _Momentum(NamedTuple):
    lead: Field
    steps: Scalar


class Scaled(AbstractSolver):
    """Accelerated steps on De Pierro's separable bound, for a PSF that is not negative.

    Under photon noise alone a step is one of Richardson-Lucy. So a star a million times brighter than the
    sky settles as soon as the sky does, which it does not under a solver that works by frequency. No step
    depends on a sum over the image, so tiles agree.

    Args:
        iterations: Steps in one update. The momentum carries over to the next.
        ground: Steps grow with the distance from this level.
        floor: Added to that light, so that the darkest samples move too.
        momentum: The greatest share of the last step that is repeated.
        overshoot: The share of the last move down the gradient that is repeated besides. At 1 this is the
            optimized gradient method of Kim and Fessler, which leaves the stiffest errors undamped.
    """

    iterations: int = eqx.field(static=True, default=5)
    _: KW_ONLY
    ground: Number = eqx.field(default=0.0, converter=leaf)
    floor: Number = eqx.field(default=1e-3, converter=leaf)
    momentum: Number = eqx.field(default=0.97, converter=leaf)
    overshoot: Number = eqx.field(default=0.6, converter=leaf)

    def __check_init__(self) -> None:
        require("The floor", self.floor, 0)
        require("The momentum", self.momentum, 0, 1, allow_low=True)
        require("The overshoot", self.overshoot, 0, 1, allow_low=True)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> _Momentum:
        if set(project.constraints) - {"nonnegative"}:
            raise self.refuse("any constraint but nonnegative")
        return _Momentum(jnp.zeros_like(start), jnp.zeros((), start.dtype))

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: _Momentum
    ) -> tuple[Field, _Momentum]:
        length = 1 / _curvature(quadratic, jnp.abs(start - self.ground) + self.floor)

        def iterate(_: Index, carried: tuple[Field, _Momentum]) -> tuple[Field, _Momentum]:
            field, (lead, steps) = carried
            ahead = field + lead
            new = project(ahead - length * quadratic.gradient(ahead))
            momentum = jnp.minimum((steps + 1) / (steps + 4), self.momentum)
            return new, _Momentum(momentum * (new - field) + self.overshoot * (new - ahead), steps + 1)

        return jax.lax.fori_loop(0, self.iterations, iterate, (start, memory))


def _curvature(quadratic: Quadratic, light: Field) -> Field:
    """The diagonal of a matrix that is nowhere less curved than the quadratic."""
    total = jnp.full_like(light, 0 if quadratic.power is None else jnp.max(quadratic.power))
    for term in quadratic.terms:
        # A blur's curvature is shared among the samples by their light, and a filter's evenly.
        is_filter = isinstance(term.operator, Stencil)
        operator = term.operator.absolute() if isinstance(term.operator, Stencil) else term.operator
        shares = jnp.ones_like(light) if is_filter else light
        total += jnp.abs(operator.adjoint(term.weight * jnp.abs(operator.apply(shares)))) / shares
    # Where nothing was observed, rounding would otherwise set the length of the step.
    return total + jnp.finfo(light.dtype).eps * jnp.max(total)
