"""The alternating direction method of multipliers."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.model.constraints import Projection
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.quadratic import Quadratic, Term, invertible, plus
from jaxbid.operators.linear import Convolution, Responses
from jaxbid.operators.space import Field, Power, Spectrum


class _Memory(NamedTuple):
    """Scaled multipliers of each split, and the unconstrained iterate in whichever form they read."""

    multipliers: tuple[Responses, ...]
    spectrum: Spectrum | None
    free: Field | None
    excess: Field | None


class ADMM(AbstractSolver):
    """Splits off every term that is not circulant, and the constraints, and solves the rest by FFT.

    One iteration between updates of the bounds, with a large penalty, is the smooth ADMM of Zhou et al.

    Args:
        iterations: Iterations in one update. The multipliers carry over to the next.
        penalty: The stiffness of the priors' splits (β_v) as a share of the likelihood's. By default each
            filter takes the geometric mean of its weights.
        data_penalty: The stiffness of the likelihood's split, if it has one, as a share of its mean weight.
        constraint_penalty: The stiffness of the constraints' split, as a share of the likelihood's.
    """

    iterations: int = eqx.field(static=True, default=10)
    penalty: Number | None = eqx.field(default=None, converter=leaf)
    data_penalty: Number = eqx.field(default=0.2, converter=leaf)
    constraint_penalty: Number = eqx.field(default=0.003, converter=leaf)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> _Memory:
        if not quadratic.space.fills_canvas:
            raise self.refuse("a PSF that is smaller than the canvas")
        for term in quadratic.terms:
            if not (isinstance(term.operator, Convolution) or getattr(term.operator, "is_circulant", False)):
                raise self.refuse(f"{term.source} with a border that does not wrap")
        convolves = any(isinstance(term.operator, Convolution) for term in quadratic.terms)
        return _Memory(
            tuple(jnp.zeros(term.operator.response_shape, start.dtype) for term in quadratic.terms),
            quadratic.space.transform(start) if convolves else None,
            start if project.constraints else None,
            jnp.zeros_like(start) if project.constraints else None,
        )

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: _Memory
    ) -> tuple[Field, _Memory]:
        space = quadratic.space
        # Priors pass no constant, so the curvature at frequency 0 is the likelihood's.
        data = sum(
            _at_zero(term.operator.total_power(term.weight))
            for term in quadratic.terms
            if term.target is not None
        )
        data = jnp.asarray(data + (0 if quadratic.power is None else _at_zero(quadratic.power)), start.dtype)
        stiffnesses = [self._stiffness(term, data) for term in quadratic.terms]
        hold = self.constraint_penalty * data
        curvature = plus(quadratic.power, hold if project.constraints else None)
        for term, stiffness in zip(quadratic.terms, stiffnesses, strict=True):
            curvature = plus(curvature, term.operator.total_power(stiffness).astype(start.dtype))
        assert curvature is not None
        inverse = 1 / invertible(curvature)

        def iterate(_: int, carried: tuple[Field, _Memory]) -> tuple[Field, _Memory]:
            field, memory = carried
            pull, push = quadratic.pull, None if quadratic.slope is None else -quadratic.slope
            multipliers = []
            for term, stiffness, multiplier in zip(
                quadratic.terms, stiffnesses, memory.multipliers, strict=True
            ):
                if isinstance(term.operator, Convolution) and memory.spectrum is not None:
                    goal, multiplier = _split(
                        term, stiffness, term.operator.apply_to_spectrum(memory.spectrum), multiplier
                    )
                    pull = plus(pull, term.operator.adjoint_spectrum(goal))
                else:
                    goal, multiplier = _split(term, stiffness, term.operator.apply(field), multiplier)
                    push = plus(push, term.operator.adjoint(goal))
                multipliers.append(multiplier)
            excess = memory.excess
            if excess is not None:
                feasible = project(field + excess)
                excess += field - feasible
                push = plus(push, hold * (feasible - excess))
            pull = plus(pull, None if push is None else space.transform(push))
            spectrum = inverse * (0 if pull is None else pull)
            kept = None if memory.spectrum is None else spectrum
            return space.invert(spectrum), _Memory(tuple(multipliers), kept, None, excess)

        carried = start if memory.free is None else memory.free, memory._replace(free=None)
        if self.iterations == 1:
            field, memory = iterate(0, carried)
        else:
            field, memory = jax.lax.fori_loop(0, self.iterations, iterate, carried)
        if memory.excess is None:
            return project(field), memory
        return project(field + memory.excess), memory._replace(free=field)

    def _stiffness(self, term: Term, data: Float[Array, ""]) -> Float[Array, "*#responses"]:
        if term.target is not None:
            return self.data_penalty * jnp.mean(term.weight)
        if self.penalty is not None:
            return self.penalty * data
        logs = jnp.log(term.weight + jnp.finfo(data.dtype).tiny ** 0.5)
        return jnp.exp(jnp.mean(logs, axis=tuple(range(1, logs.ndim)), keepdims=True))


def _split(
    term: Term, stiffness: Float[Array, "*#responses"], responses: Responses, multiplier: Responses
) -> tuple[Responses, Responses]:
    """Update one split variable and its multiplier (Zhou et al., eqs. 23 and 24); say where they pull."""
    shifted = responses + multiplier
    error = shifted if term.target is None else shifted - term.target
    multiplier = term.weight / (term.weight + stiffness) * error
    return stiffness * (shifted - 2 * multiplier), multiplier


def _at_zero(power: Power) -> Float[Array, ""]:
    return power[(0,) * power.ndim]
