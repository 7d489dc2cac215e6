"""Restoring one tile, or a whole image, with a known PSF."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.inference.fitting import builders, fit_levels
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.statistics import patched, without_spikes
from jaxbid.operators.space import Shape, centre_window
from jaxbid.presets.stage import Stage
from jaxbid.presets.staging import padded_inputs, unpadded
from jaxbid.restore.request import Block
from jaxbid.restore.scene import Units

# The weight of a first guess, which a fit starts from but does not heed.
_GUESSED = 1e-6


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
        share: How far the result goes from the input to the restoration.
    """

    channels: tuple[Channel, ...]
    units: Units
    frame: Shape | None
    share: float

    @property
    def depth(self) -> int:
        """The number of layers."""
        return 1 if self.channels[0].spread is None else 2

    def __call__(self, block: Block) -> Restored:
        values, weights = self.units.scaled(block.values), block.weight
        layers, posteriors = np.zeros((self.depth, *values.shape), values.dtype), []
        for index, (stage, spread, spike_noise) in enumerate(self.channels):
            plane, weight = values[index], None if weights is None else weights[index]
            if weight is not None and not weight.any():
                plane, weight = np.zeros_like(plane), None
            if spike_noise is not None:
                weight = without_spikes(plane, weight, spike_noise)
            posteriors.append(self._fit(stage, plane, weight))
            mean = unpadded(posteriors[-1].image.mean, plane.shape).astype(values.dtype)
            layers[0, index] = self.units.stored(mean)
            if spread is not None:
                std = unpadded(self._fit(spread, plane, weight).image.std, plane.shape)
                layers[1, index] = self.units.stored_std(mean, std)
        if self.share < 1:
            held_back = (
                (1 - self.share) * (layers[0] - block.values) * (True if weights is None else weights > 0)
            )
            layers[0] -= held_back
            # What is held back is an error that is known.
            layers[1:] = np.hypot(layers[1:], held_back)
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
