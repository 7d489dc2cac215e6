"""The exact solution of a circulant problem."""

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.model.constraints import Projection
from jaxbid.model.quadratic import Quadratic, plus
from jaxbid.operators.space import Field, divided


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
