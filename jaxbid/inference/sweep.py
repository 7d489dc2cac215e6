"""One sweep of mean-field coordinate ascent, derived from the factor graph."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbid.inference.families import Point
from jaxbid.inference.method import FIELDS, Repeat, Steps, owner
from jaxbid.inference.problem import Problem
from jaxbid.inference.solvers.linear import CG, FFT, AbstractSolver
from jaxbid.inference.solvers.projected import Projected
from jaxbid.inference.solvers.splitting import ADMM
from jaxbid.model.constraints import Projection
from jaxbid.model.factors import AbstractFactor, PriorFactor, Share
from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Gamma, Strength
from jaxbid.operators.space import Scalar


class State(eqx.Module):
    """All that a sweep changes.

    Attributes:
        beliefs: For each unknown field, its posterior on the canvas.
        bounds: For each factor, the parameters of its quadratic bound.
        precisions: For each factor with a `Gamma`, the posterior mean.
        memories: For each unknown field, what its solver carries over.
    """

    beliefs: dict[str, Belief]
    bounds: dict[str, Any]
    precisions: dict[str, Strength]
    memories: dict[str, Any]

    def updated(self, **parts: Mapping[str, Any]) -> "State":
        return dataclasses.replace(self, **{name: getattr(self, name) | new for name, new in parts.items()})


class Engine:
    """The steps of a sweep, for one problem. It lives only while a program is traced."""

    def __init__(self, problem: Problem, factors: dict[str, AbstractFactor] | None = None) -> None:
        self.problem, self.factors = problem, problem.factors() if factors is None else factors

    def start(self) -> State:
        """Points at the first guesses, with the bounds and precisions that suit them."""
        beliefs = self.problem.first_beliefs()
        precisions = {
            name: factor.precision.start(factor.statistics(beliefs, None, self._even_share(name)))
            for name, factor in self.factors.items()
            if isinstance(factor.precision, Gamma)
        }
        state = State(beliefs, {}, precisions, {})
        state = state.updated(
            bounds={name: f.tighten(beliefs, self.precision(state, name)) for name, f in self.factors.items()}
        )
        for field in self.problem.unknowns:
            quadratic = self.quadratic(state, field)
            shape = jax.eval_shape(self.problem.method.update(field).family.covariance, quadratic)
            belief = Belief(beliefs[field].mean, jax.tree.map(jnp.zeros_like, shape))
            memory = self.solver(field, quadratic).init(
                quadratic, belief.mean, self.problem.projection(field)
            )
            state = state.updated(beliefs={field: belief}, memories={field: memory})
        return state

    def run(self, state: State, steps: Steps) -> State:
        """Take `steps` in order."""
        for step in steps:
            if isinstance(step, Repeat):
                state = self._repeat(state, step)
            elif step in FIELDS:
                for field in self.problem.unknowns:
                    state = self._update(state, field) if owner(field) == step else state
            elif step == "restart":
                state = self._restart(state)
            elif step == "adopt":
                proposed = self.proposed(state)
                state = state.updated(
                    beliefs={name: proposed[name] for name in proposed.keys() & state.beliefs}
                )
            elif step.startswith("bounds"):
                state = self._tighten(state, step)
            else:
                state = self._infer_precisions(state, step)
        return state

    def precision(self, state: State, name: str) -> Strength:
        declared = self.factors[name].precision
        if isinstance(declared, str):
            return self.precision(state, declared)
        return state.precisions[name] if isinstance(declared, Gamma) else jnp.asarray(declared)

    def proposed(self, state: State) -> dict[str, Belief]:
        """What the learned bounds believe."""
        parts = (factor.proposed(state.bounds[name]) for name, factor in self.factors.items())
        return {name: belief for part in parts for name, belief in part.items()}

    def quadratic(self, state: State, field: str) -> Quadratic:
        """The sum of what the factors send to `field`."""
        messages = [
            self.message(state, name, field)
            for name, factor in self.factors.items()
            if field in factor.fields
        ]
        return sum(messages[1:], start=messages[0])

    def solver(self, field: str, quadratic: Quadratic) -> AbstractSolver:
        problem, is_point = self.problem, isinstance(self.problem.method.update(field).family, Point)
        return problem.solver(field) or default_solver(quadratic, problem.projection(field), is_point)

    def message(self, state: State, name: str, field: str) -> Quadratic:
        return self.factors[name].message(
            field, state.beliefs, state.bounds[name], self.precision(state, name)
        )

    def free_energy(self, state: State) -> Scalar:
        """With every bound tight, and up to a constant that depends on the kinds of prior."""
        beliefs = state.beliefs
        energy = sum(
            factor.free_energy(beliefs, self.precision(state, name), self._share(state, name))
            for name, factor in self.factors.items()
        )
        return jnp.asarray(energy - sum(belief.entropy() for belief in state.beliefs.values()))

    def _update(self, state: State, field: str) -> State:
        quadratic = self.quadratic(state, field)
        mean, memory = self.solver(field, quadratic).solve(
            quadratic, state.beliefs[field].mean, self.problem.projection(field), state.memories[field]
        )
        family = self.problem.method.update(field).family
        belief = Belief(mean, family.covariance(quadratic, state.beliefs[field].covariance))
        return state.updated(beliefs={field: belief}, memories={field: memory})

    def _restart(self, state: State) -> State:
        certain = jax.tree.map(jnp.zeros_like, state.beliefs["image"].covariance)
        belief = Belief(self.problem.restarted(state.bounds), certain)
        quadratic = self.quadratic(state, "image")
        memory = self.solver("image", quadratic).init(
            quadratic, belief.mean, self.problem.projection("image")
        )
        return state.updated(beliefs={"image": belief}, memories={"image": memory})

    def _picked(self, step: str) -> dict[str, AbstractFactor]:
        """The factors that a step such as `"bounds:image"` names."""
        return {name: each for name, each in self.factors.items() if name.startswith(step.partition(":")[2])}

    def _tighten(self, state: State, step: str) -> State:
        bounds = {
            name: factor.retighten(state.beliefs, self.precision(state, name), state.bounds[name])
            for name, factor in self._picked(step).items()
        }
        return state.updated(bounds=bounds)

    def _infer_precisions(self, state: State, step: str) -> State:
        beliefs = state.beliefs
        precisions = {
            name: factor.precision.update(
                factor.statistics(beliefs, state.precisions[name], self._share(state, name))
            )
            for name, factor in self._picked(step).items()
            if isinstance(factor.precision, Gamma)
        }
        return state.updated(precisions=precisions)

    def _peers(self, name: str) -> dict[str, list[str]]:
        """For each field of a prior, all the priors on it. Any other factor stands alone."""
        priors = {other: each.fields for other, each in self.factors.items() if isinstance(each, PriorFactor)}
        if name not in priors:
            return {"image": [name]}
        return {field: [other for other in priors if field in priors[other]] for field in priors[name]}

    def _even_share(self, name: str) -> float:
        return sum(1 / len(peers) for peers in self._peers(name).values())

    def _share(self, state: State, name: str) -> Share:
        """A prior's part of the log-determinant of all the priors on each field, in their circulant form."""

        def part(field: str, peers: list[str]) -> Share:
            if len(peers) == 1:
                return 1.0
            spectra = {peer: self.message(state, peer, field).spectrum() for peer in peers}
            return self.problem.space(field).average(spectra[name] / sum(spectra.values()))

        first, *others = (part(*each) for each in self._peers(name).items())
        return sum(others, start=first)

    def _repeat(self, state: State, repeat: Repeat) -> State:
        return jax.lax.fori_loop(0, repeat.times, lambda _, state: self.run(state, repeat.steps), state)


def default_solver(quadratic: Quadratic, project: Projection, is_point: bool) -> AbstractSolver:
    """Chosen by the structure of the quadratic, the constraints and the family, never by who sent them."""
    space = quadratic.space
    if space.is_kernel and "simplex" in project.constraints:
        return Projected()
    if not space.is_kernel and (project.constraints or _is_steep(quadratic, is_point)):
        return ADMM()
    return FFT() if space.fills_canvas and not quadratic.terms else CG()


def _is_steep(quadratic: Quadratic, is_point: bool) -> bool:
    """Whether weights may spread so far that a few steps of CG stall, and their derivative is chaos.

    Under a power of `s`, the posterior variance keeps them together. Under a logarithm it can collapse.
    """
    kinds = {term.reweighting for term in quadratic.terms}
    return "other" in kinds or (is_point and "power" in kinds)
