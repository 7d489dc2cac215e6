"""The derivative of a converged fit, from the equation `state = sweep(state, problem)` alone.

The sweep is made linear by putting Chebyshev iteration in the place of CG, and the system is solved by GMRES.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxbid.inference.method import Repeat, flattened, owner
from jaxbid.inference.problem import Problem
from jaxbid.inference.solvers.linear import CG, AbstractSolver, Preconditioner, precondition, scaling_of
from jaxbid.inference.solvers.splitting import ADMM
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.constraints import Projection
from jaxbid.model.gaussians import Quadratic
from jaxbid.model.hyperpriors import Gamma
from jaxbid.operators.space import EXACT, Field, Index, Scalar, centre_window
from jaxbid.runtime.loops import for_any_member, sparse_jvp

Vector = Float[Array, " size"]

# Relative distance from the fixed point. A non-convex prior can magnify it 1000 times in the derivative.
_FARTHEST = 5e-5
# On the way there: the sweeps between two looks, the most looks, and the distance that is aimed at.
_ROUND, _MOST_ROUNDS, _NEAR = 20, 100, 5e-6
# If the image moves by more than this share on the way, the fixed point says little of the fit's result.
_DRIFT = 2e-3
_DRIFTED = (
    "An implicit derivative needs a fit that ends near its fixed point, but this one stopped far from it. "
    'Use Method(tolerance=1e-6, iterations=1000), or derivative="unrolled".'
)
_UNCONVERGED = (
    "An implicit derivative needs a fit whose status is CONVERGED. Give the Method more iterations or a "
    'looser tolerance, or use derivative="unrolled".'
)
_UNSETTLED = (
    "An implicit derivative needs a fixed point, and further sweeps reached none that it could be solved at. "
    'Use derivative="unrolled"; or raise the floor or epsilon of the prior, or fit in float64.'
)


class _Settling(NamedTuple):
    state: State
    moved: Scalar
    rounds: Int[Array, ""]
    is_far: Bool[Array, ""]


def require_full_sweep(problem: Problem) -> None:
    """Refuse a sweep that leaves part of the state as it started, where no fixed point determines it."""
    steps, factors = set(flattened(problem.method.sweep)), problem.factors()
    needed = {owner(field): {owner(field)} for field in problem.unknowns}
    for name, factor in factors.items():
        for verb in (
            ("bounds", "precisions")
            if isinstance(factor.precision, Gamma) or factor.parameters
            else ("bounds",)
        ):
            step = f"{verb}:{owner(name)}"
            needed[step] = {verb, step}
    for step, alternatives in needed.items():
        if not steps & alternatives:
            raise ValueError(
                f"An implicit derivative needs a sweep with the step {step!r}; add it, or unroll."
            )


@jax.custom_jvp
def fixed_point(state: State, problem: Problem, converged: Bool[Array, ""]) -> State:
    """`state` itself, with the derivative of the fixed point to which it has `converged`.

    Under a derivative it is that point, so that a loss and its slope are taken at one place.
    If there is none, that is an error; but under `vmap` it is NaN, as long as another member has one.
    """
    return state


def _differentiate(primals: tuple[State, Problem, Array], tangents: tuple[Any, ...]) -> tuple[State, State]:
    state, problem, converged = primals
    converged = _required(converged, converged, _UNCONVERGED)
    settled = _settled(*jax.lax.stop_gradient((state, problem)), converged)
    window = centre_window(problem.image_space.frame, problem.image_space.shape)
    before, after = (each.beliefs["image"].mean[window] for each in (state, settled))
    converged &= jnp.linalg.norm(jax.lax.stop_gradient(after - before)) <= _DRIFT * jnp.linalg.norm(after)
    converged = _required(converged, converged, _DRIFTED)
    # With this, a second derivative follows the fixed point too.
    state = fixed_point(settled, problem, converged)
    real, rest = eqx.partition(state, eqx.is_inexact_array)
    # Parts of the state differ by many orders of magnitude, so the system is solved in relative terms.
    units = jax.lax.stop_gradient(jax.tree.map(_unit, real))
    point, unravel = ravel_pytree(jax.tree.map(_to_relative, real, units))

    def expand(vector: Vector) -> Any:
        return jax.tree.map(_from_relative, unravel(vector), units, real)

    def swept(vector: Vector, problem: Problem) -> Vector:
        current = eqx.combine(expand(vector), rest)
        after = Engine(_linearly_solved(problem, current)).run(current, problem.method.sweep)
        return _relative(after, units)

    _, push = sparse_jvp(lambda problem: swept(point, problem), (problem,), (tangents[1],))
    following, response = jax.linearize(lambda vector: swept(vector, problem), point)

    def system(vector: Vector) -> Vector:
        return vector - response(vector)

    def solve(matrix: Any, target: Vector) -> Vector:
        # Slow sweeps take small steps however far they have to go; Newton's step measures the distance.
        newton = gmres(system, jnp.where(converged, following - point, 0))
        arrived = converged & (jnp.linalg.norm(newton) < _FARTHEST)
        solution = jnp.where(arrived, gmres(matrix, jnp.where(arrived, target, 0)), jnp.nan)
        return _required(solution, jnp.isfinite(solution).all() | ~converged, _UNSETTLED)

    shift = jax.lax.custom_linear_solve(system, push, solve, solve)
    zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, rest)
    return state, eqx.combine(expand(shift), zeros)


fixed_point.defjvp(_differentiate, symbolic_zeros=True)


def _required(value: Array, holds: Bool[Array, ""], message: str) -> Array:
    """`value`, which raises as it is computed unless `holds` is true for some member of any `vmap`."""

    def check(holds: Any) -> Any:
        if not np.all(holds):
            raise ValueError(message)
        return holds

    # Equinox's `error_if` would bury the message under advice on its own tools.
    passed = jax.pure_callback(
        check, jax.ShapeDtypeStruct((), bool), for_any_member(holds), vmap_method="sequential"
    )
    return jnp.where(passed, value, jnp.zeros_like(value))


def _settled(state: State, problem: Problem, converged: Bool[Array, ""]) -> State:
    """Sweep on, since a tolerance that suits the image leaves the state too far from its fixed point."""
    units = jax.tree.map(_unit, eqx.filter(state, eqx.is_inexact_array))

    def onward(carried: _Settling) -> _Settling:
        new = Engine(problem).run(carried.state, (Repeat(_ROUND, *problem.method.sweep),))
        moved = jnp.linalg.norm(_relative(new, units) - _relative(carried.state, units))
        # If the moves shrink geometrically, this is what all later ones add up to.
        left = moved / jnp.maximum(1 - moved / carried.moved, 0.1)
        return _Settling(new, moved, carried.rounds + 1, (left > _NEAR) & (carried.rounds < _MOST_ROUNDS))

    first = _Settling(state, jnp.array(jnp.inf, problem.guess.values.dtype), jnp.int32(1), converged)
    return jax.lax.while_loop(lambda carried: carried.is_far, onward, first).state


def _relative(state: State, units: Any) -> Vector:
    return ravel_pytree(jax.tree.map(_to_relative, eqx.filter(state, eqx.is_inexact_array), units))[0]


def _linearly_solved(problem: Problem, state: State) -> Problem:
    """With the same fixed point, but no CG, whose step lengths have no derivative once the residual is 0."""
    engine, updates, solvers = Engine(problem), {}, {}
    for field in problem.unknowns:
        update, project = problem.method.update(field), problem.projection(field)
        quadratic = engine.quadratic(state, field)
        solver = engine.solver(field, quadratic)
        uneven = [term.source for term in quadratic.terms if not term.operator.is_circulant]
        if isinstance(solver, ADMM) and uneven:
            raise ValueError(
                f"There is no implicit derivative of ADMM with {uneven[0]}; unroll it, or name the solver CG."
            )
        solvers.setdefault(owner(field), set()).add(type(solver))
        if CG in solvers[owner(field)] and len(solvers[owner(field)]) > 1:
            raise ValueError(
                "There is no implicit derivative of fields of which only some use CG; unroll it."
            )
        if isinstance(solver, CG) and project.constraints:
            raise ValueError(f"There is no implicit derivative of CG on a constrained {field}; unroll it.")
        updates[owner(field)] = jax.tree.map(
            lambda part: Chebyshev(part.preconditioner) if isinstance(part, CG) else part,
            dataclasses.replace(update, solver=solver) if isinstance(solver, CG) else update,
            is_leaf=lambda part: isinstance(part, CG),
        )
    return dataclasses.replace(problem, method=dataclasses.replace(problem.method, **updates))


def _unit(leaf: Array) -> Array:
    """Sizes by which the leaf becomes a vector whose norm is near 1."""
    typical = jnp.mean(jnp.abs(leaf))
    return (jnp.abs(leaf) + jnp.where(typical > 0, typical, 1)) * math.sqrt(leaf.size)


def _to_relative(leaf: Array, unit: Array) -> Array:
    return jnp.stack([leaf.real, leaf.imag]) / unit if jnp.iscomplexobj(leaf) else leaf / unit


def _from_relative(relative: Array, unit: Array, like: Array) -> Array:
    return jax.lax.complex(*(relative * unit)) if jnp.iscomplexobj(like) else relative * unit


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
    """The solution of `matrix(x) = target` by restarted GMRES, or NaN if none was found.

    Unlike that of `jax.scipy`, it traces the matrix once, which here is a whole sweep, and reports failure.
    """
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
