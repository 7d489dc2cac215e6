"""Parts of a picture, spread over its whole frame."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.measure.kernels import resized
from jaxbid.measure.pixels import Window
from jaxbid.measure.plane import Plane
from jaxbid.measure.scipy_parts import ndimage
from jaxbid.measure.statistics import averaged, patched, steepness
from jaxbid.measure.tone import ToneCurve
from jaxbid.operators.space import Shape
from jaxbid.runtime.pool import side_by_side

# No more patches than this along an axis are looked at.
_MOST = 8
_SOFTENING = 0.3
# The shares of a patch's side that are unobserved, so that it may wrap round, and that others see too.
_RIM, _SHARED = 1 / 8, 1 / 5


class View(NamedTuple):
    """A picture that may be too large to hold. `read` gives any window of it, prepared for the search."""

    frame: Shape
    read: Callable[[Window, ToneCurve], Plane]

    def windows(self, side: int, counts: list[int]) -> list[Window]:
        """Evenly spread from border to border."""
        sides = [min(side, n) for n in self.frame]
        starts = (np.linspace(0, n - k, count) for n, k, count in zip(self.frame, sides, counts, strict=True))
        return [
            tuple(slice(round(at), round(at) + k) for at, k in zip(corner, sides, strict=True))
            for corner in itertools.product(*starts)
        ]

    def offset(self, window: Window) -> list[float]:
        """That of a window's centre from the frame's."""
        return [(part.start + part.stop - n) / 2 for part, n in zip(window, self.frame, strict=True)]


class Patches(NamedTuple):
    values: Float[np.ndarray, "patches side side"]
    weight: Float[np.ndarray, "patches side side"]
    places: Float[np.ndarray, "patches 2"]


def reduced(plane: Plane, factor: int) -> Plane:
    """Softened before it is shrunk, since large pixels that are crisp pass for no blur at all."""
    if factor == 1:
        return plane
    softened = ndimage.gaussian_filter(patched(plane.with_holes()), _SOFTENING * factor)
    return plane._replace(values=softened).shrunk(factor)


def strongest(view: View, curve: ToneCurve, factor: int, side: int, count: int) -> Patches:
    """The patches with the most edges, of a copy that is shrunk by `factor`. Too few are repeated."""
    spacing = min((1 - _RIM - _SHARED) * side * factor, np.sqrt(np.prod(view.frame) / count))
    seen = factor * int(min((1 - _RIM) * side, spacing / factor + side / 3))
    counts = [int(np.clip(round((n - seen) / spacing + 1.2), 2, _MOST)) for n in view.frame]
    windows = view.windows(seen, counts)
    holed = side_by_side(lambda window: reduced(view.read(window, curve), factor).with_holes(), windows)
    best = np.resize(np.argsort([-steepness(averaged(each, 1)) for each in holed]), count)
    values = np.stack([resized(np.nan_to_num(holed[index]), (side, side)) for index in best])
    weight = np.stack([resized(np.isfinite(holed[index]) * 1.0, (side, side)) for index in best])
    # A patch that is wholly masked would have nothing to start from.
    weight += 1e-6 * ~weight.any((1, 2), keepdims=True)
    places = np.array([view.offset(windows[index]) for index in best]) / factor
    return Patches(values.astype(np.float32), weight.astype(np.float32), places)
