"""Markov chains over the factors of a Gaussian scale mixture: Gibbs sampling, and Monte Carlo EM.

A transition is a sweep in which every update is a draw. Each precision is drawn with its bound's weights
integrated out, then those weights, and then the image, by perturbing its quadratic and solving it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxbid.inference.families import random_force
from jaxbid.inference.hyperparameters import Values
from jaxbid.inference.method import Method, Update
from jaxbid.inference.problem import Problem
from jaxbid.inference.solvers.linear import CG, FFT, AbstractSolver
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.constraints import Projection
from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Gamma
from jaxbid.operators.space import Scalar, divided, varying

# How far a draw of the image leans to the far side of its mean (Adler). It stays exact, and mixes sooner.
_OVERRELAXATION = 0.65
# A single precision does so too: among this many draws, it moves to the rank opposite its own (Neal).
_RANKED = 31
# The transitions of Monte Carlo EM that are dropped, and those whose estimates are averaged.
_DROPPED, _AVERAGED = 150, 150


def obstacle(problem: Problem) -> str | None:
    """What keeps the model from being sampled, if anything does."""
    model, factors = problem.model, problem.factors()
    if model.unknown_psfs:
        return "its PSF is unknown"
    if model.constraints:
        return "it has constraints"
    if model.hidden_fields:
        return f"it has the hidden field {model.hidden_fields[0]!r}"
    for name, factor in factors.items():
        if (reason := factor.sampling_obstacle()) is not None:
            return f"its factor {name!r}, {reason}"
    return None


def chain_engine(problem: Problem) -> Engine:
    """An engine whose beliefs are single draws."""
    return Engine(dataclasses.replace(problem, method=Method(Update("joint", CG())), shared={}))


def drawn_precision(engine: Engine, state: State, name: str, key: PRNGKeyArray) -> State:
    factor = engine.factor(state, name)
    if not isinstance(factor.precision, Gamma):
        return state
    old = state.precisions[name]
    if old.size > 1:
        return state.updated(precisions={name: factor.draw_precision(key, state.beliefs, old)})
    draws = jax.vmap(lambda key: factor.draw_precision(key, state.beliefs, old))(
        jax.random.split(key, _RANKED)
    )
    ranked = jnp.sort(jnp.append(draws, old))
    return state.updated(precisions={name: ranked[jnp.sum(draws > old)].reshape(old.shape)})


def drawn_image(
    engine: Engine, state: State, key: PRNGKeyArray, solver: AbstractSolver
) -> tuple[State, Scalar]:
    """The state with new weights and a new image, and the share of the residual that the solver left."""
    last, *keys = jax.random.split(key, 1 + len(engine.factors))
    for name, each in zip(engine.factors, keys, strict=True):
        bound = engine.factor(state, name).draw_bound(each, state.beliefs, engine.precision(state, name))
        state = state.updated(bounds={name: bound})
    quadratic, image = engine.quadratic(state, "image"), state.beliefs["image"].mean
    force = (1 - _OVERRELAXATION**2) ** 0.5 * random_force(quadratic, last)
    force -= (1 + _OVERRELAXATION) * quadratic.gradient(image)
    pushed, zero = quadratic.pushed(force), jnp.zeros_like(image)
    solver = solver if quadratic.terms else FFT()
    step = solver.solve(pushed, zero, Projection(()), solver.init(pushed, zero, Projection(())))[0]
    error = jnp.sqrt(_squared_norm(quadratic, pushed.gradient(step)) / _squared_norm(quadratic, force))
    return state.updated(beliefs={"image": Belief(image + step)}), error


def transition(
    engine: Engine, state: State, key: PRNGKeyArray, solver: AbstractSolver
) -> tuple[State, Scalar]:
    last, *keys = jax.random.split(key, 1 + len(engine.factors))
    for name, each in zip(engine.factors, keys, strict=True):
        state = drawn_precision(engine, state, name, each)
    return drawn_image(engine, state, last, solver)


def most_likely(problem: Problem) -> Values:
    """The parameters and the single precisions that are most probable with the image integrated out.

    Each is fitted to one draw after another, and the later fits are averaged. A mean-field bound would take
    much of a heavy tail for variance.
    """
    engine = chain_engine(jax.lax.stop_gradient(problem))
    first = engine.start()
    single = [name for name, each in first.precisions.items() if each.size == 1]

    def iterate(state: State, key: PRNGKeyArray) -> tuple[State, dict[str, Array]]:
        last, *keys = jax.random.split(key, 1 + len(engine.factors))
        for name, each in zip(engine.factors, keys, strict=True):
            state = state if name in single else drawn_precision(engine, state, name, each)
        state = engine.run(
            drawn_image(engine, state, last, CG(100, tolerance=1e-2, preconditioner="combined"))[0],
            ("precisions",),
        )
        found: dict[str, Any] = {
            engine.factors[name].precision_name: state.precisions[name] for name in single
        }
        return state, jax.tree.map(jnp.log, state.parameters | found)

    keys = jax.random.split(varying(jax.random.key(0), first), _DROPPED + _AVERAGED)
    logs = jax.lax.scan(iterate, first, keys)[1]
    return jax.tree.map(lambda each: jnp.exp(jnp.mean(each[_DROPPED:], axis=0)), logs)


def _squared_norm(quadratic: Quadratic, residual: Array) -> Scalar:
    """In the metric of the circulant preconditioner."""
    space = quadratic.space
    return jnp.sum(residual * space.invert(divided(space.transform(residual), quadratic.spectrum())))
