"""PSFs that are known at the nodes of a grid over the frame."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbid.measure.kernels import resized

# Along each axis, the increasing places of the nodes, in pixels from 0.
Centres = tuple[np.ndarray, ...]


class PSFGrid(NamedTuple):
    """Between the nodes a PSF is interpolated linearly, and past the outer ones it stays as it is.

    Attributes:
        psfs: Has the axes of the cells, each of which has one node, and then those of a PSF.
    """

    psfs: np.ndarray
    centres: Centres

    @property
    def cells(self) -> tuple[int, ...]:
        return self.psfs.shape[: len(self.centres)]

    @property
    def support(self) -> tuple[int, ...]:
        return self.psfs.shape[len(self.centres) :]

    def at(self, centres: Sequence[np.ndarray]) -> "PSFGrid":
        """With other nodes, and the same type of number."""
        psfs = self.psfs
        for axis, (old, new) in enumerate(zip(self.centres, centres, strict=True)):
            shares = _shares(old, new).astype(psfs.dtype)
            psfs = np.moveaxis(np.tensordot(shares, psfs, (0, axis)), 0, axis)
        return PSFGrid(psfs, tuple(centres))

    def resampled(self, centres: Sequence[np.ndarray]) -> "PSFGrid":
        """With other nodes, in double precision."""
        return self._replace(psfs=np.asarray(self.psfs, float)).at(centres)

    def within(self, window: tuple[slice, ...]) -> np.ndarray:
        """That at the centre of a window."""
        middle = [np.array([(part.start or 0) + part.stop - 1]) / 2 for part in window]
        return self.resampled(middle).psfs.reshape(self.support)

    def central(self, frame: tuple[int, ...]) -> np.ndarray:
        return self.within(tuple(map(slice, frame)))

    def envelope(self) -> np.ndarray:
        """A PSF that reaches as far as any of them."""
        greatest = np.abs(self.psfs).reshape(-1, *self.support).max(0)
        return greatest / greatest.sum()

    def pooled(self, image: np.ndarray) -> np.ndarray:
        """An even PSF with the mean power of those over an image, which count as much as its edges do.

        It explains the image's spectrum, in which no one PSF's zeros show.
        """
        weights = sum(
            np.diff(image, axis=axis, prepend=image.take([0], axis)) ** 2 for axis in range(image.ndim)
        )
        for centres, side in zip(self.centres, image.shape, strict=True):
            weights = np.tensordot(weights, _shares(centres, np.arange(side)), (0, 1))
        weights, grid = np.asarray(weights) + 1e-30, tuple(2 * side - 1 for side in self.support)
        is_used, axes = weights > 1e-4 * weights.max(), range(1, len(grid) + 1)
        powers = np.abs(np.fft.rfftn(self.psfs[is_used], grid, axes)) ** 2
        transfer = np.sqrt(np.average(powers, 0, weights[is_used])).astype(complex)
        return np.fft.fftshift(np.fft.irfftn(transfer, grid, range(len(grid))))

    def resized(self, support: tuple[int, ...]) -> "PSFGrid":
        """With each PSF cut or padded about its origin."""
        return self._replace(psfs=resized(self.psfs, self.cells + support))

    def seen_from(self, origin: Sequence[int]) -> "PSFGrid":
        """For a part of the frame that starts at `origin`."""
        return self._replace(centres=tuple(each - at for each, at in zip(self.centres, origin, strict=True)))

    def blurred(self, scene: np.ndarray) -> np.ndarray:
        """In NumPy, which compiles nothing. Light that leaves the array is lost."""
        from scipy import signal

        total = np.zeros(np.add(scene.shape, self.support) - 1, scene.dtype)
        shares = list(map(_shares, self.centres, map(np.arange, scene.shape)))
        for node in itertools.product(*(np.flatnonzero(each.any(1)) for each in shares)):
            rows = [each[index] for each, index in zip(shares, node, strict=True)]
            part = tuple(slice(lit[0], lit[-1] + 1) for lit in map(np.flatnonzero, rows))
            weights = math.prod(np.ix_(*(row[at] for row, at in zip(rows, part, strict=True))))
            spread = signal.fftconvolve((weights * scene[part]).astype(scene.dtype), self.psfs[node])
            total[tuple(slice(at.start, at.start + n) for at, n in zip(part, spread.shape, strict=True))] += (
                spread
            )
        return total[tuple(slice(k // 2, k // 2 + n) for k, n in zip(self.support, scene.shape, strict=True))]


def _shares(centres: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each node, its weight at each place."""
    return np.stack([np.interp(places, centres, row) for row in np.eye(len(centres))])
