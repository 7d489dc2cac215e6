"""Dividing an image into overlapping tiles of one shape: how far they overlap, and the PSFs of each."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxbid.annotations import Pixels, Window
from jaxbid.measure.kernels import reach, transfer
from jaxbid.measure.plane import Measurements
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.spectrum import power_of, steepness_on
from jaxbid.operators.patches import cell_centres
from jaxbid.operators.space import Shape, centre_window, fast_size
from jaxbid.presets.camera import apparent_noise
from jaxbid.presets.padding import standard_side
from jaxbid.restore.axes import Index

# By number of axes, the side of the largest canvas whose FFTs still mostly stay in the processor's cache.
_CANVAS = {1: 2**17, 2: 640, 3: 128}
# Under a wide PSF the canvas grows to this many times its margins. Past the second side it holds so much
# memory that it grows only as it must.
_MARGINS, _FEWEST_MARGINS = {1: 3, 2: 4, 3: 2}, 2
_AMPLE = {1: 2**17, 2: 768, 3: 128}
# A tile's nodes lie this many times closer than the grid's, so that little is lost between them.
_OVERSAMPLING = 3


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Cores that partition an image. Each is restored with `overlap` more pixels on every side."""

    cores: tuple[Shape, ...]
    overlap: Shape
    wraps: bool = False

    @staticmethod
    def whole(frame: Shape) -> "Tiling":
        return Tiling(tuple((n,) for n in frame), (0,) * len(frame))

    @staticmethod
    def of(frame: Shape, support: Shape, overlap: Shape, *, wraps: bool = False) -> "Tiling":
        """As few tiles as fit the largest canvas. With `wraps`, even a single tile has an overlap."""
        cores, overlaps, axes = [], [], len(frame)
        for n, k, more in zip(frame, support, map(min, overlap, frame), strict=True):
            margins = 2 * more + k - 1
            ample = min(_MARGINS[axes] * margins, _AMPLE[axes])
            largest = standard_side(max(_CANVAS[axes], ample, _FEWEST_MARGINS * margins))
            count = (
                1 if n + k - 1 <= largest else math.ceil((n - 2 * more * (not wraps)) / (largest - margins))
            )
            if seams := count - (not wraps):
                # What the canvas has to spare goes into the overlap, for free.
                window = standard_side(math.ceil((n + 2 * more * seams) / count) + k - 1) - (k - 1)
                more = max(more, min((count * window - n) // (2 * seams), window // 3, n // count))
            # The outer tiles overlap on one side only, so their cores are the larger.
            outer = more if seams and not wraps else 0
            inner = n - 2 * outer
            sizes = [inner // count + (index < inner % count) for index in range(count)]
            sizes[0] += outer
            sizes[-1] += outer
            cores.append(tuple(sizes))
            overlaps.append(more if seams else 0)
        return Tiling(tuple(cores), tuple(overlaps), wraps)

    @property
    def count(self) -> int:
        return math.prod(map(len, self.cores))

    @property
    def window(self) -> Shape:
        """The shape of the first tile, which is the largest."""
        pairs = zip(self.cores, self.overlap, strict=True)
        return tuple(sizes[0] + more * (1 + self.wraps) for sizes, more in pairs)

    @property
    def frame(self) -> Shape:
        return tuple(map(sum, self.cores))

    def indices(self) -> list[Index]:
        return list(np.ndindex(*map(len, self.cores)))

    def core(self, index: Index) -> Window:
        return tuple(
            slice(sum(sizes[:at]), sum(sizes[: at + 1])) for sizes, at in zip(self.cores, index, strict=True)
        )

    def corner(self, index: Index) -> Shape:
        """Where a tile starts, with its overlap."""
        return tuple(span.start % n for span, n in zip(self._spans(index), self.frame, strict=True))

    def inner(self, index: Index) -> Window:
        """Where the core lies in its tile."""
        pairs = zip(self.core(index), self._spans(index), strict=True)
        return tuple(slice(core.start - span.start, core.stop - span.start) for core, span in pairs)

    def cut(self, array: Any, index: Index) -> Any:
        """A tile of an array that has channels first."""
        for axis, (span, n) in enumerate(zip(self._spans(index), self.frame, strict=True), 1):
            is_inside = span.start >= 0 and span.stop <= n
            array = array[
                (slice(None),) * axis + (slice(span.start, span.stop) if is_inside else np.mod(span, n),)
            ]
        return array

    def placed(self, grid: PSFGrid, corner: Shape, tile: Shape, canvas: Shape | None) -> PSFGrid:
        """The PSFs of a tile that lies in the middle of any `canvas`.

        Along an axis that is tiled, all tiles have their nodes at the same places, and so share one program.
        """
        canvas = canvas or tile
        grid = grid.seen_from(
            [at - inner.start for at, inner in zip(corner, centre_window(tile, canvas), strict=True)]
        )
        return grid.resampled(list(map(_nodes, grid.centres, self.frame, self.window, canvas)))

    def _spans(self, index: Index) -> list[range]:
        spans = [
            range(core.start - more, core.stop + more)
            for core, more in zip(self.core(index), self.overlap, strict=True)
        ]
        pairs = zip(spans, self.frame, strict=True)
        return spans if self.wraps else [range(max(span.start, 0), min(span.stop, n)) for span, n in pairs]


def _nodes(own: np.ndarray, frame: int, window: int, padded: int) -> np.ndarray:
    if len(own) == 1:
        return np.zeros(1)
    if window >= frame:
        return own
    count = math.ceil(_OVERSAMPLING * window / np.diff(own).min())
    # Two nodes cost the same wherever they lie.
    nodes = (
        cell_centres(window, min(count, max(window // 16, 3))) if count > 2 else np.array([0.0, window - 1])
    )
    return nodes + padded // 2 - window // 2


# By number of axes: so many times the blur's reach, and so many pixels more. Volumes get less, as their
# overlap costs so much more.
_REACHES = {1: 5.5, 2: 5.5, 3: 1.5}
_SETTLING = {1: 64, 2: 8, 3: 6}
# So far the border of a tile misleads the network by itself.
_NETWORK_REACH = 24
# The error that a border may add, as that of so many more rows of pixels. The errors of an estimated PSF
# hide more.
_TOLERATED, _TOLERATED_IF_ESTIMATED = 0.06, 0.3
# The ringing is followed for this many sides of the PSF.
_FOLLOWED = 6


def overlap_by_reach(psf: Pixels) -> Shape:
    """For any model."""
    return tuple(int(radius * _REACHES[psf.ndim]) + _SETTLING[psf.ndim] for radius in reach(psf, 0.995))


def overlap_by_ringing(psf: Pixels, measured: Measurements) -> Shape:
    """For a picture, from the tails of its Wiener filter, which tell how far data matter to a pixel.

    They are short for a smooth PSF, and many times its size for a trail that nearly wipes out some frequency.
    """
    grid = (fast_size(2 * _FOLLOWED * max(*psf.shape, 16)),) * psf.ndim
    blur, damping = transfer(psf, grid), 2 * (apparent_noise(measured) / measured.detail) ** 2
    variance = 1 / (power_of(blur) + damping * steepness_on(grid) + 1e-9)
    shares = fft.irfftn(blur.conj() * variance, grid) ** 2 / variance.mean()
    tolerated = _TOLERATED_IF_ESTIMATED if measured.psf_is_estimated else _TOLERATED
    distances, overlaps = np.abs(np.fft.fftfreq(grid[0], 1 / grid[0])).round().astype(int), []
    for axis, radius in enumerate(reach(psf, 0.995)):
        profile = np.bincount(distances, np.moveaxis(shares, axis, 0).reshape(grid[0], -1).sum(1))
        # Summed once, it is the error at each distance from the border; twice, all the error from there on.
        excess = np.cumsum(np.cumsum(profile[::-1]))
        overlaps.append(
            max(int(np.sum(excess > tolerated)), 2 * int(radius), _NETWORK_REACH) + _SETTLING[psf.ndim]
        )
    return tuple(overlaps)
