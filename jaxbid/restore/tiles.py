"""Restoring with a known PSF, in overlapping tiles of one shape."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.inference.fitting import builders, fit_levels
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.operators.space import Shape, centre_window
from jaxbid.presets.preset import Stage
from jaxbid.restore.kernels import reach
from jaxbid.restore.measures import patched, without_spikes
from jaxbid.restore.request import Block, Pixels, Window
from jaxbid.restore.scene import Units
from jaxbid.restore.staging import padded_inputs, standard_side, unpadded

# By number of axes, the side of the largest canvas whose FFTs still mostly stay in the processor's cache.
_CANVAS = {1: 2**17, 2: 640, 3: 128}
# The error at a tile's border is felt for this many times the blur's reach, and this many pixels more.
# Volumes get less, as their overlap costs so much more.
_REACHES = {1: 3.5, 2: 3.5, 3: 1.5}
_SETTLING = {1: 64, 2: 8, 3: 6}
# Under a wide PSF the canvas grows to this many times its margins.
_MARGINS = {1: 3, 2: 3, 3: 2}
# The weight of a first guess, which a fit starts from but does not heed.
_GUESSED = 1e-6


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

    def tiles(self) -> Iterator[Window]:
        edges = (itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in self.cores)
        return itertools.product(*([slice(*pair) for pair in pairs] for pairs in edges))


class Channel(NamedTuple):
    """How one channel is restored.

    Attributes:
        stage: The fit that gives its image. Its PSF is known.
        spread: The fit that gives its standard deviations, if they are wanted.
        spike_noise: The noise against which hot pixels are found, if they are to be left out.
    """

    stage: Stage
    spread: Stage | None
    spike_noise: float | None


class Restored(NamedTuple):
    """A tile in the data's units. `layers` holds the image, and then its standard deviation if it has one."""

    layers: Float[np.ndarray, "layers channels *frame"]
    status: Status
    posteriors: tuple[Posterior, ...] = ()


@dataclasses.dataclass(frozen=True)
class Restorer:
    """All that restoring any tile takes. It can be sent to other processes.

    Attributes:
        frame: The shape to which every tile is padded, if there is one.
    """

    channels: tuple[Channel, ...]
    units: Units
    frame: Shape | None

    @property
    def depth(self) -> int:
        """The number of layers."""
        return 1 if self.channels[0].spread is None else 2

    def __call__(self, block: Block) -> Restored:
        (values, weights), (zero, unit) = self.units.scaled(block), self.units
        layers, posteriors = np.zeros((self.depth, *values.shape), values.dtype), []
        for index, (stage, spread, spike_noise) in enumerate(self.channels):
            plane, weight = values[index], None if weights is None else weights[index]
            if weight is not None and not weight.any():
                plane, weight = np.zeros_like(plane), None
            if spike_noise is not None:
                weight = without_spikes(plane, weight, spike_noise)
            posteriors.append(self._fit(stage, plane, weight))
            layers[0, index] = unpadded(posteriors[-1].image.mean, plane.shape)
            if spread is not None:
                layers[1, index] = unpadded(self._fit(spread, plane, weight).image.std, plane.shape)
        layers *= unit
        layers[0] += zero
        return Restored(layers, max(Status(int(each.status)) for each in posteriors), tuple(posteriors))

    def builders(self, shape: Shape) -> list[Callable[[], Any]]:
        return builders(padded_inputs(self.channels[0].stage, np.zeros(shape, np.float32), None, self.frame))

    def _fit(self, stage: Stage, plane: Pixels, weight: Pixels | None) -> Posterior:
        if self.frame is not None and stage.model.boundary == "periodic":
            plane, weight = _bridged(plane, weight, self.frame)
        *_, posterior = fit_levels(padded_inputs(stage, plane, weight, self.frame))
        return posterior


def _bridged(plane: Pixels, weight: Pixels | None, frame: Shape) -> tuple[Pixels, Pixels]:
    """Padded to a periodic `frame` by straight ramps from each border to the opposite one.

    A fit moves slowly where nothing was observed, so a step in its start would ring far into the tile.
    """
    inner = centre_window(plane.shape, frame)
    weights = np.full(frame, _GUESSED, np.float32)
    weights[inner] = 1 if weight is None else weight
    plane = plane if weight is None else patched(np.where(weight > 0, plane, np.nan))
    for axis, side in enumerate(frame):
        lines = np.moveaxis(plane, axis, -1)
        shares = np.linspace(0, 1, side - lines.shape[-1] + 2, dtype=plane.dtype)[1:-1]
        ramps = lines[..., -1:] + shares * (lines[..., :1] - lines[..., -1:])
        plane = np.moveaxis(np.roll(np.concatenate([lines, ramps], -1), inner[axis].start, -1), -1, axis)
    return plane, weights
