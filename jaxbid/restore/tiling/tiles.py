"""Dividing an image into overlapping tiles of one shape."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

from jaxbid.measure.kernels import reach
from jaxbid.measure.pixels import Pixels
from jaxbid.operators.space import Shape
from jaxbid.presets.padding import standard_side
from jaxbid.restore.request import Window

# By number of axes, the side of the largest canvas whose FFTs still mostly stay in the processor's cache.
_CANVAS = {1: 2**17, 2: 640, 3: 128}
# The error at a tile's border is felt for this many times the blur's reach, and this many pixels more.
# Volumes get less, as their overlap costs so much more.
_REACHES = {1: 5.5, 2: 5.5, 3: 1.5}
_SETTLING = {1: 64, 2: 8, 3: 6}
# Under a wide PSF the canvas grows to this many times its margins.
_MARGINS = {1: 3, 2: 3, 3: 2}


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Cores that partition an image. Each is restored with `overlap` more pixels on every side."""

    cores: tuple[Shape, ...]
    overlap: Shape

    @staticmethod
    def whole(frame: Shape) -> "Tiling":
        return Tiling(tuple((n,) for n in frame), (0,) * len(frame))

    @staticmethod
    def of(frame: Shape, psf: Pixels, *, wraps: bool = False) -> "Tiling":
        """As few even tiles as fit the largest canvas. With `wraps`, even a single tile has an overlap."""
        cores, overlaps = [], []
        for n, k, radius in zip(frame, psf.shape, reach(psf, 0.995), strict=True):
            overlap = min(int(radius * _REACHES[len(frame)]) + _SETTLING[len(frame)], n)
            largest = standard_side(max(_CANVAS[len(frame)], _MARGINS[len(frame)] * (2 * overlap + k - 1)))
            count = 1 if n + k - 1 <= largest else math.ceil(n / (largest - (k - 1) - 2 * overlap))
            cores.append(tuple(n // count + (index < n % count) for index in range(count)))
            overlaps.append(overlap if count > 1 or wraps else 0)
        return Tiling(tuple(cores), tuple(overlaps))

    @property
    def count(self) -> int:
        return math.prod(map(len, self.cores))

    @property
    def window(self) -> Shape:
        """The shape of the largest tile."""
        return tuple(max(sizes) + 2 * more for sizes, more in zip(self.cores, self.overlap, strict=True))

    @property
    def starts(self) -> tuple[Shape, ...]:
        """Along each axis, where the tiles start with their overlap, within the image."""
        return tuple(
            tuple(max(edge - more, 0) for edge in itertools.accumulate(sizes[:-1], initial=0))
            for sizes, more in zip(self.cores, self.overlap, strict=True)
        )

    def tiles(self) -> Iterator[Window]:
        edges = (itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in self.cores)
        return itertools.product(*([slice(*pair) for pair in pairs] for pairs in edges))
