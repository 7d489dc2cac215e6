"""The derivative of a converged fit, from the equation `state = sweep(state, problem)` alone."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from jaxbid.inference.autodiff.chebyshev import Chebyshev
from jaxbid.inference.autodiff.gmres import Vector, gmres
from jaxbid.inference.methods.method import Repeat, flattened, owner
from jaxbid.inference.problem import Problem
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.cg import CG
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.hyperpriors import Gamma
from jaxbid.operators.space import Scalar, centre_window
from jaxbid.runtime.loops import for_any_member, sparse_jvp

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
        for verb in ("bounds", "precisions") if isinstance(factor.precision, Gamma) else ("bounds",):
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
