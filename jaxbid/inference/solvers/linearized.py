"""Steps on a looser bound, which is circulant in the priors."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.model.constraints import Projection
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import Field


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
