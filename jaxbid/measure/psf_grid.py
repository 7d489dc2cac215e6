"""PSFs that are known at the nodes of a grid over the frame."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import signal

from jaxbid.measure.kernels import from_transfer, resized
from jaxbid.measure.pixels import Pixels
from jaxbid.operators.patches import node_shares
from jaxbid.operators.space import Shape


class PSFGrid(NamedTuple):
    """Between the nodes a PSF is interpolated linearly, and past the outer ones it stays as it is.

    Attributes:
        centres: Along each axis, the places of the nodes in pixels.
    """

    psfs: Float[np.ndarray, "*nodes_and_kernel"]
    centres: tuple[Float[np.ndarray, " _nodes"], ...]

    @property
    def nodes(self) -> Shape:
        return tuple(map(len, self.centres))

    @property
    def support(self) -> Shape:
        return self.psfs.shape[len(self.centres) :]

    def resampled(self, centres: Sequence[Float[np.ndarray, " _nodes"]]) -> "PSFGrid":
        psfs = self.psfs
        for axis, (old, new) in enumerate(zip(self.centres, centres, strict=True)):
            psfs = np.moveaxis(np.tensordot(node_shares(old, new), psfs, (0, axis)), 0, axis)
        return PSFGrid(psfs, tuple(centres))

    def within(self, window: tuple[slice, ...]) -> Pixels:
        """That at the centre of a window."""
        middle = [np.array([(part.start or 0) + part.stop - 1]) / 2 for part in window]
        return self.resampled(middle).psfs.reshape(self.support)

    def central(self, frame: Shape) -> Pixels:
        return self.within(tuple(map(slice, frame)))

    def envelope(self) -> Pixels:
        """A PSF that reaches as far as any of them."""
        greatest = np.abs(self.psfs).reshape(-1, *self.support).max(0)
        return greatest / greatest.sum()

    def pooled(self, image: Pixels) -> Pixels:
        """An even PSF with the mean power of those over an image, which count as much as its edges do.

        It explains the image's spectrum, in which no one PSF's zeros show.
        """
        weights = sum(
            np.diff(image, axis=axis, prepend=image.take([0], axis)) ** 2 for axis in range(image.ndim)
        )
        for centres, side in zip(self.centres, image.shape, strict=True):
            weights = np.tensordot(weights, node_shares(centres, np.arange(side)), (0, 1))
        weights, grid = np.asarray(weights) + 1e-30, tuple(2 * side - 1 for side in self.support)
        is_used, axes = weights > 1e-4 * weights.max(), range(1, len(grid) + 1)
        powers = np.abs(np.fft.rfftn(self.psfs[is_used], grid, axes)) ** 2
        return from_transfer(np.sqrt(np.average(powers, 0, weights[is_used])).astype(complex), grid, grid)

    def resized(self, support: Shape) -> "PSFGrid":
        return self._replace(psfs=resized(self.psfs, self.nodes + support))

    def seen_from(self, origin: Sequence[int]) -> "PSFGrid":
        """For a part of the frame that starts at `origin`."""
        return self._replace(centres=tuple(each - at for each, at in zip(self.centres, origin, strict=True)))

    def blurred(self, scene: Pixels) -> Pixels:
        """In NumPy, which compiles nothing. Light that leaves the array is lost."""
        total = np.zeros(np.add(scene.shape, self.support) - 1, scene.dtype)
        shares = list(map(node_shares, self.centres, map(np.arange, scene.shape)))
        for node in itertools.product(*(np.flatnonzero(each.any(1)) for each in shares)):
            rows = [each[index] for each, index in zip(shares, node, strict=True)]
            part = tuple(slice(lit[0], lit[-1] + 1) for lit in map(np.flatnonzero, rows))
            weights = math.prod(np.ix_(*(row[at] for row, at in zip(rows, part, strict=True))))
            spread = signal.fftconvolve((weights * scene[part]).astype(scene.dtype), self.psfs[node])
            total[tuple(slice(at.start, at.start + n) for at, n in zip(part, spread.shape, strict=True))] += (
                spread
            )
        return total[tuple(slice(k // 2, k // 2 + n) for k, n in zip(self.support, scene.shape, strict=True))]
