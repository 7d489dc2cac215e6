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
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Stage
from jaxbid.restore.kernels import reach
from jaxbid.restore.measures import spikes
from jaxbid.restore.request import Block, Pixels, Window
from jaxbid.restore.scene import Units
from jaxbid.restore.staging import padded_inputs, standard_side, unpadded

# By number of axes, the side of the largest canvas whose FFTs still mostly stay in the processor's cache.
_CANVAS = {1: 2**17, 2: 640, 3: 128}
# How far past the blur's reach the error at a tile's border is felt.
_SETTLING = {1: 64, 2: 16, 3: 6}


class Tiling(NamedTuple):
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
            overlap = min(int(radius) * 3 // 2 + _SETTLING[len(frame)], n)
            largest = standard_side(max(_CANVAS[len(frame)], 2 * (2 * overlap + margin(k))))
            count = 1 if n + margin(k) <= largest else math.ceil(n / (largest - margin(k) - 2 * overlap))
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


def margin(side: int) -> int:
    """The unobserved pixels that keep a PSF of this side from joining a tile's opposite borders."""
    return side - 1


class Restored(NamedTuple):
    """A tile in the data's units. `layers` holds the image, and then its standard deviation if it has one."""

    layers: Float[np.ndarray, "layers channels *frame"]
    status: Status
    posterior: Posterior


@dataclasses.dataclass(frozen=True)
class Restorer:
    """All that restoring any tile takes. It can be sent to other processes.

    Attributes:
        stages: For each channel, a stage with a known PSF.
        frame: The shape to which every tile is padded, if there is one.
        spike_noise: For each channel, the noise against which hot pixels are found, if they are to be.
    """

    stages: tuple[Stage, ...]
    units: Units
    frame: Shape | None
    spike_noise: tuple[float, ...] | None
    uncertainty: bool

    def __call__(self, block: Block) -> Restored:
        values, weights = self.units.scaled(block)
        layers, statuses = np.zeros((1 + self.uncertainty, *values.shape), values.dtype), []
        for channel, stage in enumerate(self.stages):
            weight = None if weights is None else weights[channel]
            if self.spike_noise is not None:
                holed = values[channel] if weight is None else np.where(weight > 0, values[channel], np.nan)
                weight = ~spikes(holed, self.spike_noise[channel]) * (np.float32(1) if weight is None else weight)
            is_empty = weight is not None and not weight.any()
            observed = values[channel] * (not is_empty)
            *_, posterior = fit_levels(padded_inputs(stage, observed, None if is_empty else weight, self.frame))
            statuses.append(Status(int(posterior.status)))
            layers[:, channel] = self.layers(posterior, values.shape[1:])
        return Restored(layers, max(statuses), posterior)

    def layers(self, posterior: Posterior, shape: Shape) -> list[Pixels]:
        # Widened first, since the zero may be far larger than the image's range.
        zero, unit = self.units
        image = unpadded(posterior.image.mean, shape).astype(float) * unit + zero
        return [image, unpadded(posterior.image.std, shape) * unit] if self.uncertainty else [image]

    def builders(self, shape: Shape) -> list[Callable[[], Any]]:
        blank = np.zeros(shape, np.float32)
        return builders(padded_inputs(self.stages[0], blank, None if self.spike_noise is None else blank, self.frame))
