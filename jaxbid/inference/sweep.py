"""One sweep of mean-field coordinate ascent, derived from the factor graph."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbid.inference.families import Point
from jaxbid.inference.hyperparameters import SharedField, Values, cost, descended, first_precision
from jaxbid.inference.method import FIELDS, Repeat, Steps, owner
from jaxbid.inference.problem import Problem
from jaxbid.inference.solvers.linear import CG, FFT, AbstractSolver
from jaxbid.inference.solvers.projected import Projected, form_cost
from jaxbid.inference.solvers.splitting import ADMM
from jaxbid.model.constraints import Projection, is_projection
from jaxbid.model.factors import AbstractFactor
from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Gamma, Strength
from jaxbid.operators.linear import total
from jaxbid.operators.space import Scalar, varying

# The least share of a factor, which keeps a needless prior's strength above 0.
_LEAST = 1e-7


class State(eqx.Module):
    """All that a sweep changes.

    Attributes:
        beliefs: For each unknown field, its posterior on the canvas.
        bounds: For each factor, the parameters of its quadratic bound.
        precisions: For each factor with a `Gamma`, the posterior mean.
        memories: For each unknown field, what its solver carries over.
        parameters: The value of each `Gamma` that has no conjugate update.
    """

    beliefs: dict[str, Belief]
    bounds: dict[str, Any]
    precisions: dict[str, Strength]
    memories: dict[str, Any]
    parameters: Values

    def updated(self, **parts: Mapping[str, Any]) -> "State":
        parts = varying({name: getattr(self, name) | new for name, new in parts.items()}, self)
        return dataclasses.replace(self, **parts)


class Engine:
    """The steps of a sweep, for one problem. It lives only while a program is traced."""

    def __init__(self, problem: Problem, factors: dict[str, AbstractFactor] | None = None) -> None:
        self.problem, self.factors = problem, problem.factors() if factors is None else factors

    def start(self) -> State:
        """Points at the first guesses, with the bounds and precisions that suit them."""
        beliefs = self.problem.first_beliefs()
        state = varying(State(beliefs, {}, {}, {}, self.problem.parameters))
        factors = {name: self.factor(state, name) for name in self.factors}
        inferred = {name: each for name, each in factors.items() if isinstance(each.precision, Gamma)}
        state = state.updated(
            precisions={name: first_precision(each, beliefs) for name, each in inferred.items()}
        )
        state = state.updated(
            bounds={
                name: each.tighten(beliefs, self.precision(state, name)) for name, each in factors.items()
            }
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
                state = self._tighten(state, self._picked(step))
            else:
                for name in self._picked(step):
                    state = self._infer(state, name)
        return state

    def factor(self, state: State, name: str) -> AbstractFactor:
        """A factor with its parameters at their current values."""
        return self.factors[name].given(self._values(state, name))

    def precision(self, state: State, name: str) -> Strength:
        declared = self.factor(state, name).precision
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
        return self.factor(state, name).message(
            field, state.beliefs, state.bounds[name], self.precision(state, name)
        )

    def free_energy(self, state: State) -> Scalar:
        """With every bound tight, and up to a constant that depends on the kinds of prior."""
        energy = self._cost(state, list(self.factors))
        for field, psf in self.problem.model.unknown_psfs.items():
            if psf.form is not None:
                energy += form_cost(psf.form, state.memories[field].form, self.problem.space(field))
        return energy - sum(belief.entropy() for belief in state.beliefs.values())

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

    def _picked(self, step: str) -> list[str]:
        """The factors that a step such as `"bounds:image"` names."""
        return [name for name in self.factors if name.startswith(step.partition(":")[2])]

    def _tighten(self, state: State, names: list[str]) -> State:
        bounds = {
            name: self.factor(state, name).retighten(
                state.beliefs, self.precision(state, name), state.bounds[name]
            )
            for name in names
        }
        return state.updated(bounds=bounds)

    def _infer(self, state: State, name: str) -> State:
        """Update a factor's parameters, each trial with its best precision, and then that precision."""
        if not (parameters := self.factors[name].parameters):
            return self._infer_precision(state, name)

        def given(values: Values) -> State:
            return self._infer_precision(state.updated(parameters=values), name)

        limits = {key: each.most for key, each in parameters.items()}
        values = descended(
            lambda values: self._cost(given(values), [name]), self._values(state, name), limits
        )
        # The bound was tight only for the earlier values.
        return self._tighten(given(values), [name])

    def _infer_precision(self, state: State, name: str) -> State:
        factor = self.factor(state, name)
        if not isinstance(factor.precision, Gamma):
            return state
        shared, old = self._shared([name]), state.precisions[name]
        parts = [each.shares(partial(self.precision, state))[name] for each in shared]
        if any(name in each.likelihoods for each in shared):
            statistics = factor.statistics(state.beliefs, old, 1.0)
            count = statistics.exponent + parts[0] * shared[0].space.size / statistics.size / 2
            statistics = statistics._replace(
                exponent=jnp.maximum(count, _LEAST), reference=statistics.exponent
            )
        else:
            statistics = factor.statistics(
                state.beliefs, old, sum((each + _LEAST for each in parts), start=self._own_share(name))
            )
        new = factor.precision.update(statistics)
        for each in shared:
            # The count falls as the precision rises, at most by this power, so this step cannot overshoot.
            if each.likelihoods:
                new = old * (new / old) ** (1 / (1 + each.stand_ins[name].power))
        return state.updated(precisions={name: factor.limited(new)})

    def _cost(self, state: State, names: list[str]) -> Scalar:
        """The terms of the free energy that hold these factors."""
        precision = partial(self.precision, state)
        terms = [
            cost(
                self.factors[name],
                self._values(state, name),
                state.beliefs,
                precision(name),
                self._own_share(name),
            )
            for name in names
        ]
        return total(terms + [each.free_energy(precision) for each in self._shared(names)])

    def _values(self, state: State, name: str) -> Values:
        return {key: state.parameters[key] for key in self.factors[name].parameters}

    def _shared(self, names: list[str]) -> list[SharedField]:
        return [each for each in self.problem.shared.values() if each.stand_ins.keys() & names]

    def _own_share(self, name: str) -> float:
        """The number of a prior's fields whose degrees of freedom it counts alone."""
        return float(len(self.factors[name].fields) - len(self._shared([name])))

    def _repeat(self, state: State, repeat: Repeat) -> State:
        return jax.lax.fori_loop(0, repeat.times, lambda _, state: self.run(state, repeat.steps), state)


def default_solver(quadratic: Quadratic, project: Projection, is_point: bool) -> AbstractSolver:
    """Chosen by the structure of the quadratic, the constraints and the family, never by who sent them."""
    space = quadratic.space
    if space.is_kernel and any(map(is_projection, project.constraints)):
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
