"""The derivative of a converged fit, from the equation `state = sweep(state, problem)` alone."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from jaxbid.inference.autodiff.chebyshev import Chebyshev
from jaxbid.inference.autodiff.gmres import Vector, gmres
from jaxbid.inference.methods.method import flattened, owner
from jaxbid.inference.problem import Problem
from jaxbid.inference.solvers.admm import ADMM, unsplit
from jaxbid.inference.solvers.cg import CG
from jaxbid.inference.solvers.choice import default_solver
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.hyperpriors import Gamma
from jaxbid.runtime.loops import sparse_jvp

# Relative distance from the fixed point. A non-convex prior can magnify it 1000 times in the derivative.
_FARTHEST = 5e-5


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
    """`state` itself, with the derivative that keeps it a fixed point.

    That is NaN unless the fit has `converged` and `state` does lie at a fixed point.
    """
    return state


def _differentiate(primals: tuple[State, Problem, Array], tangents: tuple[Any, ...]) -> tuple[State, State]:
    state, problem, converged = primals
    state = fixed_point(*primals)
    real, rest = eqx.partition(state, eqx.is_inexact_array)
    # Parts of the state differ by many orders of magnitude, so the system is solved in relative terms.
    units = jax.lax.stop_gradient(jax.tree.map(_unit, real))
    point, unravel = ravel_pytree(jax.tree.map(_to_relative, real, units))

    def expand(vector: Vector) -> Any:
        return jax.tree.map(_from_relative, unravel(vector), units, real)

    def swept(vector: Vector, problem: Problem) -> Vector:
        current = eqx.combine(expand(vector), rest)
        after = Engine(_linearly_solved(problem, current)).run(current, problem.method.sweep)
        return ravel_pytree(jax.tree.map(_to_relative, eqx.filter(after, eqx.is_inexact_array), units))[0]

    _, push = sparse_jvp(lambda problem: swept(point, problem), (problem,), (tangents[1],))
    following, response = jax.linearize(lambda vector: swept(vector, problem), point)

    def system(vector: Vector) -> Vector:
        return vector - response(vector)

    def solve(matrix: Any, target: Vector) -> Vector:
        # Slow sweeps take small steps however far they have to go; Newton's step measures the distance.
        newton = gmres(system, jnp.where(converged, following - point, 0))
        arrived = converged & (jnp.linalg.norm(newton) < _FARTHEST)
        return jnp.where(arrived, gmres(matrix, jnp.where(arrived, target, 0)), jnp.nan)

    shift = jax.lax.custom_linear_solve(system, push, solve, solve)
    return state, eqx.combine(expand(shift), jax.tree.map(jax.custom_derivatives.zero_from_primal, rest))


fixed_point.defjvp(_differentiate, symbolic_zeros=True)


def _linearly_solved(problem: Problem, state: State) -> Problem:
    """With the same fixed point, but no CG, whose step lengths have no derivative once the residual is 0."""
    engine, updates, solvers = Engine(problem), {}, {}
    for field in problem.unknowns:
        update, project = problem.method.update(field), problem.projection(field)
        quadratic = engine.quadratic(state, field)
        solver = problem.solver(field) or default_solver(quadratic, project)
        if isinstance(solver, ADMM) and (terms := unsplit(quadratic)):
            raise ValueError(f"There is no implicit derivative of ADMM with {terms[0].source}; unroll it.")
        solvers.setdefault(owner(field), set()).add(type(solver))
        if CG in solvers[owner(field)] and len(solvers[owner(field)]) > 1:
            raise ValueError("There is no implicit derivative of PSFs of which only some use CG; unroll it.")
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
