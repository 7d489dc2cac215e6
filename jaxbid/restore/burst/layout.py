"""Overlapping patches, in each of which a frame has one PSF."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxbid.measure.kernels import reach
from jaxbid.measure.pixels import Pixels, Window
from jaxbid.operators.space import Shape
from jaxbid.presets.padding import standard_side

# The sides of the supports. Each has compiled programs of its own.
_SUPPORTS = (41, 63, 95, 127)
# The other frames are more blurred than the reference, so they get this many times its room.
_ROOM = 1.8
# A patch is this many supports wide. A smaller one follows the blur more closely, but has fewer edges.
_WIDTH, _NARROWEST, _WIDEST = 9, 432, 1024
# A picture of up to this many patches along each axis is taken whole.
_WHOLE = 1.8


def support_for(psf: Pixels, frame: Shape) -> Shape:
    """For all frames, from the reference's PSF."""
    extent = 2 * int(reach(psf, 0.95).max()) + 1
    side = next((side for side in _SUPPORTS if side >= _ROOM * extent), _SUPPORTS[-1])
    return tuple(max(min(side, n // 4 | 1), min(extent, n - 1 | 1)) for n in frame)


class Layout(NamedTuple):
    """Periodic canvases over the reference. Their rims stay unobserved, so that no light wraps round."""

    frame: Shape
    canvas: Shape
    rim: Shape
    starts: tuple[Shape, ...]

    @staticmethod
    def of(frame: Shape, support: Shape) -> "Layout":
        usual = standard_side(min(max(_WIDTH * max(support), _NARROWEST), _WIDEST))
        rim, canvas, starts = tuple(3 * side // 8 for side in support), [], []
        for n, side, edge in zip(frame, support, rim, strict=True):
            if n + 2 * edge <= _WHOLE * usual:
                canvas.append(standard_side(n + 2 * edge))
                starts.append((-((canvas[-1] - n) // 2),))
            else:
                canvas.append(width := max(usual, standard_side(4 * side)))
                count = math.ceil((n + 2 * edge - width) / (width - 2 * side)) + 1
                starts.append(tuple(np.linspace(-edge, n + edge - width, count).round().astype(int).tolist()))
        return Layout(frame, tuple(canvas), rim, tuple(starts))

    def windows(self) -> list[Window]:
        return [
            tuple(slice(at, at + side) for at, side in zip(corner, self.canvas, strict=True))
            for corner in itertools.product(*self.starts)
        ]

    def inside(self) -> Pixels:
        """1 within the rim of a canvas, and NaN on it."""
        inner = np.ones(np.subtract(self.canvas, np.multiply(self.rim, 2)), np.float32)
        return np.pad(inner, [(edge, edge) for edge in self.rim], constant_values=np.nan)

    def share(self, window: Window) -> tuple[Window, Window, Pixels]:
        """Where a patch lies in the reference and on its canvas, and its share of each pixel there."""
        places, shares = [], []
        for part, n, starts, edge in zip(window, self.frame, self.starts, self.rim, strict=True):
            side = part.stop - part.start
            depths = side / 2 - np.abs(np.arange(n) + 0.5 - np.add(starts, side / 2)[:, None])
            # The errors of a rim reach about as far again.
            weights = (depths > 0) * (np.clip(depths / (edge + 1) - 2, 0, 1.5) + 1e-6)
            places.append(place := slice(max(part.start, 0), min(part.stop, n)))
            shares.append((weights[starts.index(part.start)] / weights.sum(0))[place])
        own = (
            slice(at.start - part.start, at.stop - part.start)
            for at, part in zip(places, window, strict=True)
        )
        return tuple(places), tuple(own), np.outer(*shares).astype(np.float32)
