"""Dividing an image into overlapping tiles of one shape."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

from jaxbid.measure.pixels import Window
from jaxbid.operators.space import Shape
from jaxbid.presets.padding import standard_side

# By number of axes, the side of the largest canvas whose FFTs still mostly stay in the processor's cache.
_CANVAS = {1: 2**17, 2: 640, 3: 128}
# Under a wide PSF the canvas grows to this many times its margins. Past the second side it holds so much
# memory that it grows only as it must.
_MARGINS, _FEWEST_MARGINS = {1: 3, 2: 4, 3: 2}, 2
_AMPLE = {1: 2**17, 2: 768, 3: 128}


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
    def starts(self) -> tuple[Shape, ...]:
        """Along each axis, where the tiles start with their overlap, within the image."""
        return tuple(
            tuple(max(edge - more, 0) for edge in itertools.accumulate(sizes[:-1], initial=0))
            for sizes, more in zip(self.cores, self.overlap, strict=True)
        )

    def tiles(self) -> Iterator[Window]:
        edges = (itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in self.cores)
        return itertools.product(*([slice(*pair) for pair in pairs] for pairs in edges))
