"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxbid.inference.loops import bounded_loop
from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.model.constraints import Projection
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import Field, Scalar

Preconditioner = Literal["circulant", "diagonal", "none"]


class _Search(NamedTuple):
    field: Field
    residual: Field
    direction: Field
    progress: Scalar


class CG(AbstractSolver):
    """Conjugate gradients from the current mean. Constraints are enforced afterwards.

    Args:
        iterations: The most steps in one update.
        tolerance: Stop once the preconditioned residual has shrunk by this factor.
        preconditioner: `"circulant"`, `"diagonal"`, which suits weights on single pixels, or `"none"`.
    """

    iterations: int = eqx.field(static=True, default=10)
    tolerance: Number = eqx.field(default=1e-5, converter=leaf)
    preconditioner: Preconditioner = eqx.field(static=True, default="circulant")

    def __check_init__(self) -> None:
        if self.preconditioner not in ("circulant", "diagonal", "none"):
            raise ValueError(
                f"Unknown preconditioner {self.preconditioner!r}; use circulant, diagonal or none."
            )

    def solve(
        self, quadratic: Quadratic, start: Field, project: Projection, memory: None
    ) -> tuple[Field, None]:
        scaling = quadratic.spectrum() if self.preconditioner == "circulant" else None
        scaling = quadratic.diagonal() if self.preconditioner == "diagonal" else scaling
        residual = -quadratic.gradient(start)
        direction = self._precondition(quadratic, scaling)(residual)
        progress = jnp.sum(residual * direction)
        enough = self.tolerance**2 * progress + jnp.finfo(start.dtype).tiny ** 0.5
        search = bounded_loop(
            self._without_leaves()._step,
            lambda search, context: search.progress > context[2],
            _Search(start, residual, direction, progress),
            (quadratic, scaling, enough),
            self.iterations,
        )
        # A residual that is not finite ends the loop at once, and must not pass for a solution.
        return project(jnp.where(jnp.isfinite(progress), search.field, jnp.nan)), None

    def _without_leaves(self) -> "CG":
        """A copy that a loop may close over."""
        return CG(self.iterations, preconditioner=self.preconditioner)

    def _precondition(self, quadratic: Quadratic, scaling: Field | None) -> Callable[[Field], Field]:
        if scaling is None:
            return lambda residual: residual
        if self.preconditioner == "diagonal":
            return lambda residual: residual / scaling
        return lambda residual: quadratic.space.invert(quadratic.space.transform(residual) / scaling)

    def _step(self, search: _Search, context: tuple[Quadratic, Field | None, Scalar]) -> _Search:
        quadratic, scaling, _ = context
        curved = quadratic.apply(search.direction)
        length = _ratio(search.progress, jnp.sum(search.direction * curved))
        residual = search.residual - length * curved
        descent = self._precondition(quadratic, scaling)(residual)
        progress = jnp.sum(residual * descent)
        direction = descent + _ratio(progress, search.progress) * search.direction
        return _Search(search.field + length * search.direction, residual, direction, progress)


def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    """0 where the search has nothing left to divide by."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)
