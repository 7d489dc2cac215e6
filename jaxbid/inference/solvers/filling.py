"""A few divisions in the Fourier domain, between which the missing data are filled in."""

import equinox as eqx
import jax.numpy as jnp

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.model.constraints import Projection
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.linear import Convolution
from jaxbid.operators.space import Field, divided, squared_modulus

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
