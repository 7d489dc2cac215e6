"""Restoring one tile, or a whole image, with a known PSF."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.inference.fitting import builders, fit_levels
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.statistics import without_spikes
from jaxbid.operators.space import Shape
from jaxbid.presets.stage import Stage
from jaxbid.presets.staging import bridged, padded_inputs, unpadded
from jaxbid.restore.checking import Agreement, Check
from jaxbid.restore.request import Block
from jaxbid.restore.scene import Units
from jaxbid.restore.shadows import lifted
from jaxbid.restore.tiling.placing import Placer

# One channel's values and weights.
Part = tuple[Pixels, Pixels | None]


class Channel(NamedTuple):
    """How one channel is restored.

    Attributes:
        stage: The fit that gives its image. Its PSF is known.
        spread: The fit that gives its standard deviations, if they are wanted.
        spike_noise: The noise against which hot pixels are found, if they are to be left out.
        check: What its result is checked against.
        black: The value that the stages see as 0.
    """

    stage: Stage
    spread: Stage | None
    spike_noise: float | None
    check: Check
    black: float = 0.0


class Restored(NamedTuple):
    """A tile in the data's units. `layers` holds the image, and then its standard deviation if it has one."""

    layers: Float[np.ndarray, "layers channels *frame"]
    status: Status
    agreement: Agreement
    posteriors: tuple[Posterior, ...] = ()


@dataclasses.dataclass(frozen=True)
class Restorer:
    """All that restoring any tile takes. It can be sent to other processes.

    Attributes:
        frame: The shape to which every tile is padded, if there is one.
        share: How far the result goes from the input to the restoration.
        joint: The fit that gives the images of all channels at once, in place of their own.
        darkest: If 0 in the data means no light, the least share of the observed light that a pixel keeps.
        placer: If the PSF changes over the frame, what gives each tile its blur, in place of the stages' own.
    """

    channels: tuple[Channel, ...]
    units: Units
    frame: Shape | None
    share: float
    joint: Stage | None = None
    darkest: float | None = None
    placer: Placer | None = None

    @property
    def depth(self) -> int:
        """The number of layers."""
        return 1 if self.channels[0].spread is None else 2

    def __call__(self, block: Block) -> Restored:
        values, weights = self.units.scaled(block.values), block.weight
        placed = functools.partial(self._placed, block=block)
        blacks = np.array([each.black for each in self.channels], values.dtype)
        blacks = blacks.reshape(-1, *[1] * (values.ndim - 1))
        parts = [
            self._observed(each, plane, None if weights is None else weights[index])
            for index, (each, plane) in enumerate(zip(self.channels, values - blacks, strict=True))
        ]
        if self.joint is None:
            posteriors = [
                self._fit(placed(each.stage), *part) for each, part in zip(self.channels, parts, strict=True)
            ]
            canvases = [np.asarray(each.image.mean) for each in posteriors]
        else:
            posteriors = [self._fit_together(placed(self.joint), parts)]
            canvases = list(np.asarray(posteriors[0].image.mean))
        means = np.stack([unpadded(each, values.shape[1:]) for each in canvases]) + blacks
        if self.darkest is not None:
            dark = -self.units.zero / self.units.unit
            means = (
                np.stack(
                    [lifted(*pair, self.darkest) for pair in zip(means - dark, values - dark, strict=True)]
                )
                + dark
            )
        layers = np.empty((self.depth, *values.shape), values.dtype)
        layers[0] = self.units.stored(means)
        for index, (each, part) in enumerate(zip(self.channels, parts, strict=True)):
            if each.spread is not None:
                std = unpadded(self._fit(placed(each.spread), *part).image.std, values.shape[1:])
                layers[1, index] = self.units.stored_std(means[index], std)
        if self.share < 1:
            held_back = (
                (1 - self.share) * (layers[0] - block.values) * (True if weights is None else weights > 0)
            )
            layers[0] -= held_back
            # What is held back is an error that is known.
            layers[1:] = np.hypot(layers[1:], held_back)
        status = max(Status(int(each.status)) for each in posteriors)
        grid = self.placer and self.placer.grid.seen_from(block.corner)
        agreed = (
            each.check(canvas, *part, wraps=each.stage.model.boundary == "periodic", grid=grid)
            for each, canvas, part in zip(self.channels, canvases, parts, strict=True)
        )
        return Restored(
            layers, status, Agreement.total(agreed) if status.ok else Agreement(), tuple(posteriors)
        )

    def _placed(self, stage: Stage, block: Block) -> Stage:
        return stage if self.placer is None else self.placer.placed(stage, block, self.frame)

    def builders(self, shape: Shape) -> list[Callable[[], Any]]:
        assert self.frame is not None
        stage, lead = (
            (self.channels[0].stage, ()) if self.joint is None else (self.joint, (len(self.channels),))
        )
        return builders(padded_inputs(stage, np.zeros(lead + shape, np.float32), None, lead + self.frame))

    @staticmethod
    def _observed(channel: Channel, plane: Pixels, weight: Pixels | None) -> Part:
        if weight is not None and not weight.any():
            plane, weight = np.zeros_like(plane), None
        return plane, weight if channel.spike_noise is None else without_spikes(
            plane, weight, channel.spike_noise
        )

    def _fit(self, stage: Stage, plane: Pixels, weight: Pixels | None) -> Posterior:
        if self.frame is not None and stage.model.boundary == "periodic":
            plane, weight = bridged(plane, weight, self.frame)
        *_, posterior = fit_levels(padded_inputs(stage, plane, weight, self.frame))
        return posterior

    def _fit_together(self, stage: Stage, parts: list[Part]) -> Posterior:
        assert self.frame is not None
        planes, weights = map(np.stack, zip(*(bridged(*part, self.frame) for part in parts), strict=True))
        *_, posterior = fit_levels(padded_inputs(stage, planes, weights, planes.shape))
        return posterior
