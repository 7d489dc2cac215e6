"""The solver that a field gets when its method names none."""

from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.inference.solvers.cg import CG
from jaxbid.inference.solvers.fft import FFT
from jaxbid.inference.solvers.projected import Projected
from jaxbid.model.constraints import Projection
from jaxbid.model.quadratic import Quadratic


def default_solver(quadratic: Quadratic, project: Projection) -> AbstractSolver:
    """Chosen by the structure of the quadratic and the constraints, never by who sent them."""
    space = quadratic.space
    if space.is_kernel and "simplex" in project.constraints:
        return Projected()
    if project.constraints and not space.is_kernel:
        return ADMM()
    return FFT() if space.fills_canvas and not quadratic.terms else CG()
