"""The solver that a field gets when its method names none."""

from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.inference.solvers.cg import CG
from jaxbid.inference.solvers.fft import FFT
from jaxbid.inference.solvers.projected import Projected
from jaxbid.model.constraints import Projection
from jaxbid.model.quadratic import Quadratic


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
