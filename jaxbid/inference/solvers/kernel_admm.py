"""Constrained minimisation over a PSF, with the curvature inverted on the whole canvas."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.model.constraints import Projection
from jaxbid.model.numbers import Number, leaf, require
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import Field, Index, Spectrum, divided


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
