"""Families: what is kept of a field's posterior besides its mean."""

import abc

import equinox as eqx

from jaxbid.model.beliefs import AbstractCovariance, DiagonalCovariance, SpectralCovariance
from jaxbid.model.quadratic import Quadratic


class AbstractFamily(eqx.Module):
    @abc.abstractmethod
    def covariance(self, quadratic: Quadratic) -> AbstractCovariance | None:
        """An approximate inverse of the curvature. With all its leaves 0, it must mean no uncertainty."""


class Point(AbstractFamily):
    """No covariance: a maximum a posteriori estimate."""

    def covariance(self, quadratic: Quadratic) -> None:
        return None


class Diagonal(AbstractFamily):
    """Independent samples. It follows the edges, but is too confident (Zhou et al., eq. 19)."""

    def covariance(self, quadratic: Quadratic) -> DiagonalCovariance:
        return DiagonalCovariance(1 / quadratic.diagonal(), quadratic.space)


class Spectral(AbstractFamily):
    """Independent frequencies, with each weight replaced by its mean (Babacan et al., eq. 60)."""

    def covariance(self, quadratic: Quadratic) -> SpectralCovariance:
        return SpectralCovariance(1 / quadratic.spectrum(), quadratic.space)


_NAMED: dict[str, type[AbstractFamily]] = {"point": Point, "diagonal": Diagonal, "spectral": Spectral}


def as_family(family: str | AbstractFamily) -> AbstractFamily:
    """Convert a `family` argument."""
    if isinstance(family, AbstractFamily):
        return family
    if family not in _NAMED:
        raise ValueError(f"Unknown family {family!r}; choose from {', '.join(_NAMED)}.")
    return _NAMED[family]()
