"""Families, which say what is kept of a field's posterior besides its mean, and Gaussian draws."""

import abc
import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from jaxbid.inference.solvers.linear import CG, AbstractSolver
from jaxbid.model.arguments import checked
from jaxbid.model.constraints import Projection
from jaxbid.model.gaussians import (
    AbstractCovariance,
    DiagonalCovariance,
    FactoredCovariance,
    Quadratic,
    SpectralCovariance,
    safe_sqrt,
)
from jaxbid.operators.space import Field

Deviations = Float[Array, "draws *field"]


def draw_deviations(
    quadratic: Quadratic,
    keys: Shaped[PRNGKeyArray, " draws"],
    solver: AbstractSolver,
    starts: Deviations | None = None,
) -> tuple[Deviations, Deviations]:
    """Deviations δ of covariance Q⁻¹, and the random forces Qδ that cause them."""

    def draw(inputs: tuple[PRNGKeyArray, Field | None]) -> tuple[Field, Field]:
        key, start = inputs
        force = random_force(quadratic, key)
        start = jnp.zeros_like(force) if start is None else start
        return solver.solve(quadratic.pushed(force), start, Projection(()), None)[0], force

    return jax.lax.map(draw, (keys, starts))


def random_force(quadratic: Quadratic, key: PRNGKeyArray) -> Field:
    """A Gaussian field of covariance Q: white noise through the square root of each of its parts."""
    space = quadratic.space
    shapes = [term.operator.response_shape for term in quadratic.terms]
    shapes += [] if quadratic.power is None else [space.canvas]
    # One call for all parts, since each costs time to compile.
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    flat = jnp.split(jax.random.normal(key, (int(ends[-1]),), quadratic.dtype), ends[:-1])
    noises = [noise.reshape(shape) for noise, shape in zip(flat, shapes, strict=True)]
    parts = [
        term.operator.adjoint(safe_sqrt(term.weight) * noise)
        for term, noise in zip(quadratic.terms, noises, strict=False)
    ]
    if quadratic.power is not None:
        parts.append(space.invert(safe_sqrt(quadratic.power) * space.transform_canvas(noises[-1])))
    return sum(parts[1:], start=parts[0])


_LARGEST_DENSE = 64**2


class AbstractFamily(eqx.Module):
    """What is kept of a field's posterior besides its mean."""

    # Whether precisions are inferred with an estimate of the posterior's volume, for want of a covariance.
    needs_volume: ClassVar[bool] = False

    @abc.abstractmethod
    def covariance(self, quadratic: Quadratic, previous: Any = None) -> AbstractCovariance | None:
        """An approximate inverse of the curvature, given that of the last update if there was one.

        With all its leaves 0, it must mean no uncertainty.
        """


class Point(AbstractFamily):
    """No covariance: a maximum a posteriori estimate, whose precisions come from Laplace's method."""

    needs_volume: ClassVar[bool] = True

    def covariance(self, quadratic: Quadratic, previous: Any = None) -> None:
        return None


class Joint(Point):
    """The joint maximum over the field and its precisions, as in several papers. It tends to collapse."""

    needs_volume: ClassVar[bool] = False


class Diagonal(AbstractFamily):
    """Independent samples. It follows the edges, but is too confident (Zhou et al., eq. 19)."""

    def covariance(self, quadratic: Quadratic, previous: Any = None) -> DiagonalCovariance:
        return DiagonalCovariance(variances=1 / quadratic.diagonal(), space=quadratic.space)


class Spectral(AbstractFamily):
    """Independent frequencies, with each weight replaced by its mean (Babacan et al., eq. 60)."""

    def covariance(self, quadratic: Quadratic, previous: Any = None) -> SpectralCovariance:
        return SpectralCovariance(eigenvalues=1 / quadratic.spectrum(), space=quadratic.space)


class Dense(AbstractFamily):
    """The whole covariance matrix, by Cholesky factorisation. For small fields only."""

    def covariance(self, quadratic: Quadratic, previous: Any = None) -> FactoredCovariance:
        space = quadratic.space
        if space.size > _LARGEST_DENSE:
            raise ValueError(
                f"The dense family takes at most {_LARGEST_DENSE} samples, but this field has {space.size}, "
                "with its margin; use the sampled family."
            )
        identity = jnp.eye(space.size, dtype=quadratic.dtype)
        matrix = jax.lax.map(quadratic.apply, identity.reshape(-1, *space.shape)).reshape(identity.shape)
        # Rounding must not make the matrix indefinite.
        lower = jnp.linalg.cholesky(matrix * (1 + 4 * jnp.finfo(matrix.dtype).eps * identity))
        root = jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
        root = root.reshape(-1, *space.shape)
        log_volume = -2 * jnp.sum(jnp.log(jnp.diagonal(lower)))
        deviations, variances = math.sqrt(space.size) * root, jnp.sum(root**2, axis=0)
        return FactoredCovariance(
            deviations=deviations, variances=variances, log_volume=log_volume, space=space
        )


@checked()
class Sampled(AbstractFamily):
    """Random draws from the full Gaussian, found by perturbing the problem and solving it.

    Every update uses the same perturbations and goes on from the last draws, so a fit still converges.
    The entropy in the free energy is that of the spectral family.

    Args:
        count: The number of draws. Each costs about as much as the mean.
        solver: How each draw is improved in one update.
        seed: Chooses the perturbations.
    """

    count: int = eqx.field(static=True, default=16)
    _: KW_ONLY
    solver: CG = eqx.field(default_factory=CG)
    seed: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        if self.count < 1:
            raise ValueError(f"The sampled family needs at least one draw, not {self.count}.")

    def covariance(self, quadratic: Quadratic, previous: Any = None) -> FactoredCovariance:
        space = quadratic.space
        keys = jax.random.split(jax.random.key(self.seed), self.count)
        starts = None if previous is None else previous.deviations
        deviations, forces = draw_deviations(quadratic, keys, self.solver, starts)
        # A sample's variance given all others is known exactly, so only the rest is left to chance.
        conditional = 1 / quadratic.diagonal()
        variances = conditional + jnp.mean((deviations - conditional * forces) ** 2, axis=0)
        log_volume = Spectral().covariance(quadratic).log_determinant()
        return FactoredCovariance(
            deviations=deviations, variances=variances, log_volume=log_volume, space=space
        )


FAMILIES: dict[str, type[AbstractFamily]] = {
    "point": Point,
    "joint": Joint,
    "diagonal": Diagonal,
    "spectral": Spectral,
    "dense": Dense,
    "sampled": Sampled,
}
