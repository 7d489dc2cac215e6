"""What the sweep asks of a solver."""

import abc
from typing import Any

import equinox as eqx

from jaxbid.model.constraints import Projection
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import Field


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
