"""Families: what is kept of a field's posterior besides its mean."""

import abc
import math
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbid.inference.methods.draws import draw_deviations
from jaxbid.inference.solvers.cg import CG
from jaxbid.model.arguments import checked
from jaxbid.model.beliefs import (
    AbstractCovariance,
    DiagonalCovariance,
    FactoredCovariance,
    SpectralCovariance,
)
from jaxbid.model.quadratic import Quadratic

_LARGEST_DENSE = 64**2


class AbstractFamily(eqx.Module):
    @abc.abstractmethod
    def covariance(self, quadratic: Quadratic, previous: Any = None) -> AbstractCovariance | None:
        """An approximate inverse of the curvature, given that of the last update if there was one.

        With all its leaves 0, it must mean no uncertainty.
        """


class Point(AbstractFamily):
    """No covariance: a maximum a posteriori estimate."""

    def covariance(self, quadratic: Quadratic, previous: Any = None) -> None:
        return None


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
    "diagonal": Diagonal,
    "spectral": Spectral,
    "dense": Dense,
    "sampled": Sampled,
}
