"""Solvers that split a quadratic into parts that are each easy: ADMM and half-quadratic splitting."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.inference.solvers.linear import CG, AbstractSolver
from jaxbid.model.arguments import checked
from jaxbid.model.constraints import Projection
from jaxbid.model.gaussians import Quadratic, Term, invertible, plus
from jaxbid.model.numbers import Number, leaf, require
from jaxbid.operators.linear import Convolution, Responses
from jaxbid.operators.space import Field, Index, Power, Spectrum, divided, varying

# Each starts where the last iteration ended, so a few are enough.
_INNER_STEPS = 3
# A pixel of less than this share of the greatest weight counts as unobserved.
_UNSEEN = 1e-5


class _Splits(NamedTuple):
    """For each term's split and for that of the constraints, its variable plus its scaled multiplier.

    The terms' arrays are kept upside down. XLA would otherwise update them in place, which on a CPU it does
    without vector instructions.
    """

    terms: tuple[Responses, ...]
    constraints: Field | None


_Carried = tuple[Field | Spectrum, _Splits]


@checked()
class ADMM(AbstractSolver):
    """Splits off every term that is not circulant, and the constraints, and solves the rest by FFT.

    One iteration between updates of the bounds, with stiff splits, is the smooth ADMM of Zhou et al.
    A term whose operator is not circulant either, such as that of `Varying` or a wavelet transform, leaves a
    part in the rest, which then takes a few steps of CG.

    Args:
        iterations: Iterations in one update. The multipliers carry over to the next.
        stiffness: That of the priors' splits (β_v), as a share of the likelihood's weight. By default each
            filter takes the geometric mean of its weights.
        data_stiffness: That of the likelihood's split, if it has one, as a share of its mean weight.
        constraint_stiffness: That of the constraints' split, as a share of the likelihood's weight.
        relaxation: The length of a step, from 0 to 2. Longer ones converge sooner, but may overshoot.
        counts_margin: Whether the likelihood's mean weight is over the whole canvas, or only over what was
            observed. Then a fit that is stopped early does not depend on the size of its margin.
    """

    iterations: int = eqx.field(static=True, default=10)
    _: KW_ONLY
    stiffness: Number | None = eqx.field(default=None, converter=leaf)
    data_stiffness: Number = eqx.field(default=0.2, converter=leaf)
    constraint_stiffness: Number = eqx.field(default=0.003, converter=leaf)
    relaxation: Number = eqx.field(default=1.0, converter=leaf)
    counts_margin: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        require("The relaxation", self.relaxation, 0, 2)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> _Splits:
        if not quadratic.space.fills_canvas:
            raise self.refuse("a PSF that is smaller than the canvas")
        responses = tuple(term.operator.apply(start) for term in quadratic.terms if _is_split(term))
        return _Splits(_turned(responses), start if project.constraints else None)

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: _Splits
    ) -> tuple[Field, _Splits]:
        space, rest = quadratic.space, tuple(term for term in quadratic.terms if not _is_split(term))
        terms = [term for term in quadratic.terms if _is_split(term)]
        # Priors pass no constant, so the curvature at frequency 0 is the likelihood's.
        data = sum(
            _at_zero(term.operator.total_power(term.weight))
            for term in quadratic.terms
            if term.target is not None
        )
        data = jnp.asarray(data + (0 if quadratic.power is None else _at_zero(quadratic.power)), start.dtype)
        stiffnesses = [self._stiffness(term, data) for term in terms]
        hold = self.constraint_stiffness * data
        curvature = plus(quadratic.power, hold if project.constraints else None)
        for term, stiffness in zip(terms, stiffnesses, strict=True):
            if term.operator.is_circulant:
                curvature = plus(curvature, term.operator.total_power(stiffness).astype(start.dtype))
            else:
                rest += (Term(term.operator, stiffness),)
        curvature = jnp.zeros((), start.dtype) if curvature is None else curvature
        inverse = 1 / invertible(curvature)

        # Where no split needs the field itself, only the last iteration's is transformed back.
        is_spectral = not (rest or project.constraints)
        is_spectral &= all(isinstance(term.operator, Convolution) for term in terms)

        fixed = plus(quadratic.pull, None if quadratic.slope is None else -space.transform(quadratic.slope))

        def iterate(_: Index, carried: _Carried) -> _Carried:
            shifted, held = _turned(carried[1].terms), carried[1].constraints
            splits = list(map(_split, terms, stiffnesses, shifted))
            pull, push = fixed, None
            for term, stiffness, split, old in zip(terms, stiffnesses, splits, shifted, strict=True):
                goal = stiffness * (2 * split - old)
                if isinstance(term.operator, Convolution):
                    pull = plus(pull, term.operator.adjoint_spectrum(goal))
                else:
                    push = plus(push, term.operator.adjoint(goal))
            if held is not None:
                push = plus(push, hold * (2 * project(held) - held))
            pull = plus(pull, None if push is None else space.transform(push))
            if rest:
                whole = Quadratic(space, curvature, pull, terms=rest)
                field = CG(_INNER_STEPS).solve(whole, carried[0], Projection(()), None)[0]
                spectrum = space.transform(field)
            else:
                spectrum = inverse * (0 if pull is None else pull)
                field = space.invert(spectrum)
            shifted = tuple(
                old + self.relaxation * (_responses(term, field, spectrum) - split)
                for term, split, old in zip(terms, splits, shifted, strict=True)
            )
            held = None if held is None else held + self.relaxation * (field - project(held))
            return spectrum if is_spectral else field, _Splits(_turned(shifted), held)

        first = jnp.zeros(space.spectrum_shape, jnp.result_type(start, 1j)) if is_spectral else start
        if self.iterations == 1:
            last, memory = iterate(0, (first, memory))
        else:
            last, memory = jax.lax.fori_loop(0, self.iterations, iterate, (varying(first, start), memory))
        field = space.invert(last) if is_spectral else last
        return project(field if memory.constraints is None else memory.constraints), memory

    def _stiffness(self, term: Term, data: Float[Array, ""]) -> Float[Array, "*#responses"]:
        if term.target is not None:
            seen = 1 if self.counts_margin else jnp.mean(term.weight >= _UNSEEN * jnp.max(term.weight))
            return self.data_stiffness * jnp.mean(term.weight) / seen
        if self.stiffness is not None:
            return self.stiffness * data
        logs = jnp.log(term.weight + jnp.finfo(data.dtype).tiny ** 0.5)
        return jnp.exp(jnp.mean(logs, axis=tuple(range(1, logs.ndim)), keepdims=True))


def _is_split(term: Term) -> bool:
    """A split makes a term circulant, or at least rids it of a bound's uneven weights."""
    return term.operator.is_circulant or term.reweighting is not None


def _split(term: Term, stiffness: Float[Array, "*#responses"], shifted: Responses) -> Responses:
    """The split variable that best serves both its term and its tie (Zhou et al., eq. 23)."""
    pulled = stiffness * shifted if term.target is None else stiffness * shifted + term.weight * term.target
    return pulled / (term.weight + stiffness)


def _responses(term: Term, field: Field, spectrum: Spectrum) -> Responses:
    operator = term.operator
    return (
        operator.apply_to_spectrum(spectrum) if isinstance(operator, Convolution) else operator.apply(field)
    )


def _turned(terms: tuple[Float[Array, "..."], ...]) -> tuple[Float[Array, "..."], ...]:
    return tuple(jnp.flip(each, 1) for each in terms)


def _at_zero(power: Power) -> Float[Array, ""]:
    return power[(0,) * power.ndim]


class KernelADMM(AbstractSolver):
    """Splits a PSF from its transfer function, which is free of the support and the constraints.

    This is Algorithm 2 of Zhou et al. The quadratic must be circulant, as under the `"filled"` view.

    Args:
        iterations: Iterations in one update, each of two FFTs.
        stiffness: That of the split (β_H), as a multiple of the curvature's geometric mean.
    """

    iterations: int = eqx.field(static=True, default=10)
    stiffness: Number = eqx.field(default=30.0, converter=leaf)

    def __check_init__(self) -> None:
        require("The stiffness", self.stiffness, 0)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> None:
        if quadratic.terms:
            raise self.refuse(f"{quadratic.terms[0].source}, which is not circulant")

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: None
    ) -> tuple[Field, None]:
        space, power = quadratic.space, quadratic.spectrum()
        stiffness = self.stiffness * jnp.exp(space.average(jnp.log(power)))
        pull = 0 if quadratic.pull is None else quadratic.pull
        slope = 0 if quadratic.slope is None else quadratic.slope

        def iterate(_: Index, carried: tuple[Field, Spectrum, Spectrum]) -> tuple[Field, Spectrum, Spectrum]:
            _field, spectrum, multiplier = carried
            shifted = divided(pull + stiffness * (spectrum - multiplier), power + stiffness) + multiplier
            field = project(space.invert(shifted) - slope / stiffness)
            spectrum = space.transform(field)
            return field, spectrum, shifted - spectrum

        spectrum = space.transform(start)
        return jax.lax.fori_loop(0, self.iterations, iterate, (start, spectrum, 0 * spectrum))[0], None


class Linearized(AbstractSolver):
    """Replaces each term that offers a tangent by its slope and a circulant curvature, and solves the rest.

    This is the additive form of half-quadratic splitting (Geman and Yang), with a heavy ball. Its memory does
    not grow with the number of filters. It moves on only if the bounds are tightened between its steps.

    Args:
        solver: Solves what is left.
        stiffness: The share of the tangent's curvature that is used. At 1, without momentum, it is a bound.
        momentum: The share of the last step that is taken again, where the other terms leave the field free.
    """

    solver: AbstractSolver
    _: KW_ONLY
    stiffness: Number = eqx.field(default=1.0, converter=leaf)
    momentum: Number = eqx.field(default=0.0, converter=leaf)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> tuple[Field, Any]:
        return start, self.solver.init(self._loosened(quadratic, 0 * start), start, project)

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: tuple[Field, Any]
    ) -> tuple[Field, tuple[Field, Any]]:
        loosened = self._loosened(quadratic, self.momentum * (start - memory[0]))
        field, inner = self.solver.solve(loosened, start, project, memory[1])
        return field, (start, inner)

    def _loosened(self, quadratic: Quadratic, lead: Field) -> Quadratic:
        space, kept = quadratic.space, tuple(term for term in quadratic.terms if term.tangent is None)
        total = dataclasses.replace(quadratic, terms=kept)
        for tangent in (term.tangent for term in quadratic.terms if term.tangent is not None):
            power = self.stiffness * tangent.power
            total += Quadratic(space, power, power * space.transform(tangent.point + lead), tangent.slope)
        return total
