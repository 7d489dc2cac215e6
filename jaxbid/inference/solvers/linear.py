"""What the sweep asks of a solver, and the solvers that treat a quadratic as a linear system."""

import abc
from dataclasses import KW_ONLY
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.model.arguments import checked
from jaxbid.model.constraints import Projection
from jaxbid.model.gaussians import Quadratic, plus
from jaxbid.model.numbers import Number, leaf
from jaxbid.operators.linear import Convolution
from jaxbid.operators.space import Field, Power, Scalar, Space, divided, squared_modulus
from jaxbid.runtime.loops import bounded_loop


class AbstractSolver(eqx.Module):
    """Moves a field towards the minimum of a quadratic. It need not get there: the sweep comes back."""

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> Any:
        """A pytree of arrays that one call of `solve` hands to the next."""
        return None

    @abc.abstractmethod
    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: Any
    ) -> tuple[Field, Any]:
        """A better field, on which `project` has enforced the constraints, and the new memory."""

    def refuse(self, what: str) -> ValueError:
        """The error for a combination that has no rule."""
        return ValueError(f"The {type(self).__name__} solver cannot handle {what}; use CG.")


class FFT(AbstractSolver):
    """One division in the Fourier domain. Constraints are enforced afterwards."""

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> None:
        if quadratic.terms:
            raise self.refuse(f"{quadratic.terms[0].source}, which is not circulant")
        if not quadratic.space.fills_canvas:
            raise self.refuse("a PSF that is smaller than the canvas")

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: None
    ) -> tuple[Field, None]:
        space = quadratic.space
        pull = plus(quadratic.pull, None if quadratic.slope is None else -space.transform(quadratic.slope))
        return project(space.invert(divided(0.0 if pull is None else pull, quadratic.spectrum()))), None


Preconditioner = Literal["circulant", "diagonal", "combined", "none"]
# Per sample, per frequency, or both.
Scaling = Float[Array, "..."] | tuple[Field, Power] | None


class _Iterate(NamedTuple):
    field: Field
    residual: Field
    direction: Field
    progress: Scalar


@checked()
class CG(AbstractSolver):
    """Conjugate gradients from the current mean. Constraints are enforced afterwards.

    Args:
        iterations: The most steps in one update.
        tolerance: Stop once the preconditioned residual has shrunk by this factor.
        preconditioner: `"circulant"`; `"diagonal"`, which suits weights on single pixels; `"combined"`, the
            sum of both, for weights that jump from pixel to pixel; or `"none"`.
    """

    iterations: int = eqx.field(static=True, default=10)
    _: KW_ONLY
    tolerance: Number = eqx.field(default=1e-5, converter=leaf)
    preconditioner: Preconditioner = eqx.field(static=True, default="circulant")

    def __check_init__(self) -> None:
        if self.preconditioner not in get_args(Preconditioner):
            raise ValueError(
                f"Unknown preconditioner {self.preconditioner!r}; use circulant, diagonal, combined or none."
            )

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: None
    ) -> tuple[Field, None]:
        kind = self.preconditioner
        scaling = scaling_of(quadratic, kind)
        residual = -quadratic.gradient(start)
        direction = precondition(kind, quadratic.space, scaling, residual)
        progress = jnp.sum(residual * direction)
        enough = self.tolerance**2 * progress + jnp.finfo(start.dtype).tiny ** 0.5
        search = bounded_loop(
            lambda search, context: _step(search, kind, *context[:2]),
            lambda search, context: search.progress > context[2],
            _Iterate(start, residual, direction, progress),
            (quadratic, scaling, enough),
            self.iterations,
        )
        # A residual that is not finite ends the loop at once, and must not pass for a solution.
        return project(jnp.where(jnp.isfinite(progress), search.field, jnp.nan)), None


def scaling_of(quadratic: Quadratic, kind: Preconditioner) -> Scaling:
    """The arrays by which a preconditioner scales a residual."""
    if kind == "combined":
        # The circulant part serves only the frequencies for which the diagonal is too stiff.
        diagonal = quadratic.diagonal()
        return diagonal, jnp.maximum(1 / quadratic.spectrum() - 1.5 / jnp.mean(diagonal), 0)
    return None if kind == "none" else quadratic.diagonal() if kind == "diagonal" else quadratic.spectrum()


def precondition(kind: Preconditioner, space: Space, scaling: Scaling, residual: Field) -> Field:
    if scaling is None:
        return residual
    if isinstance(scaling, tuple):
        return residual / scaling[0] + space.invert(scaling[1] * space.transform(residual))
    if kind == "diagonal":
        return residual / scaling
    return space.invert(divided(space.transform(residual), scaling))


def _step(search: _Iterate, kind: Preconditioner, quadratic: Quadratic, scaling: Scaling) -> _Iterate:
    curved = quadratic.apply(search.direction)
    length = _ratio(search.progress, jnp.sum(search.direction * curved))
    residual = search.residual - length * curved
    descent = precondition(kind, quadratic.space, scaling, residual)
    progress = jnp.sum(residual * descent)
    direction = descent + _ratio(progress, search.progress) * search.direction
    return _Iterate(search.field + length * search.direction, residual, direction, progress)


@jax.custom_jvp
def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    """0 where the search has nothing left to divide by."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


@_ratio.defjvp
def _ratio_slope(primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
    """The usual rule squares the denominator, which underflows near the solution."""
    ratio, inverse = _ratio(*primals), _ratio(jnp.ones_like(primals[1]), primals[1])
    return ratio, inverse * (tangents[0] - ratio * tangents[1])


_MOMENTUM = 0.6


class Filling(AbstractSolver):
    """For a convolution with uneven weights under a circulant prior, at one pair of FFTs a step.

    Pixels of less than full weight are filled in with the prediction, with Nesterov's momentum. No step
    depends on a sum over the picture, so tiles agree, and the derivative is that of a linear map.
    """

    steps: int = eqx.field(static=True, default=3)

    def init(self, quadratic: Quadratic, start: Field, project: Projection) -> None:
        is_plain = len(quadratic.terms) == 1 and isinstance(quadratic.terms[0].operator, Convolution)
        if not is_plain or quadratic.power is None or quadratic.pull is None or quadratic.slope is not None:
            raise self.refuse("anything but one convolution under a circulant prior")

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: None
    ) -> tuple[Field, None]:
        space, (term,), power, pull = quadratic.space, quadratic.terms, quadratic.power, quadratic.pull
        blur, full = term.operator, jnp.max(term.weight)
        assert isinstance(blur, Convolution) and term.target is not None
        assert power is not None and pull is not None
        curvature, spectrum, last = (
            full * squared_modulus(blur.transfer) + power,
            space.transform(start),
            None,
        )
        for _ in range(self.steps):
            predicted = blur.apply_to_spectrum(spectrum)
            filled = full * predicted + term.weight * (term.target - predicted)
            ahead, last = filled if last is None else filled + _MOMENTUM * (filled - last), filled
            spectrum = divided(blur.adjoint_spectrum(ahead) + pull, curvature)
        return project(space.invert(spectrum)), None
