"""Restoring one tile, or a whole image, with a known PSF."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.inference.fitting import Inputs, fit_levels
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.statistics import without_spikes
from jaxbid.model.learned.scene import LearnedScene
from jaxbid.operators.space import Shape
from jaxbid.presets.networks import image_std
from jaxbid.presets.padding import bridged, padded_inputs, unpadded
from jaxbid.presets.stage import Stage
from jaxbid.restore.checking import Agreement, Check
from jaxbid.restore.request import Block
from jaxbid.restore.scene import Units
from jaxbid.restore.tiling.placing import Placer
from jaxbid.search.judge import in_focus

# One channel's values and weights.
Part = tuple[Pixels, Pixels | None]


class Channel(NamedTuple):
    """How one channel is restored.

    Attributes:
        stage: The fit that gives its image. Its PSF is known.
        spread: The fit that gives its standard deviations, if its own stage does not.
        spike_noise: The noise against which hot pixels are found, if they are to be left out.
        check: What its result is checked against, if anything.
        black: The value that the stages see as 0.
    """

    stage: Stage
    spread: Stage | None
    spike_noise: float | None
    check: Check | None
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
        joint: The fit that gives the images of all channels at once, in place of their own.
        placer: If the PSF changes over the frame, what gives each tile its blur, in place of the stages' own.
        has_spread: Whether standard deviations are wanted.
        spares: Whether places that are in focus are left as they are.
    """

    channels: tuple[Channel, ...]
    units: Units
    frame: Shape | None
    joint: Stage | None = None
    placer: Placer | None = None
    has_spread: bool = False
    spares: bool = False

    @property
    def depth(self) -> int:
        """The number of layers."""
        return 1 + self.has_spread

    def __call__(self, block: Block) -> Restored:
        values, frame = self.units.scaled(block.values), block.values.shape[1:]
        parts = [
            self._observed(each, plane - each.black, None if block.weight is None else block.weight[index])
            for index, (each, plane) in enumerate(zip(self.channels, values, strict=True))
        ]
        groups = [(each.stage, [part]) for each, part in zip(self.channels, parts, strict=True)]
        fits = groups if self.joint is None else [(self.joint, parts)]
        posteriors = tuple(_posterior(self._inputs(block, *each)) for each in fits)
        canvases = [
            np.asarray(plane)
            for each in posteriors
            for plane in ([each.image.mean] if self.joint is None else np.asarray(each.image.mean))
        ]
        means = np.stack(
            [
                unpadded(canvas, frame) + each.black
                for each, canvas in zip(self.channels, canvases, strict=True)
            ]
        )
        layers = np.zeros((self.depth, *block.values.shape), block.values.dtype)
        layers[0], status = self.units.stored(means), max(Status(int(each.status)) for each in posteriors)
        if not status.ok:
            return Restored(layers, status, Agreement(), posteriors)
        if self.spares:
            kept = self._in_focus(fits, posteriors) * (block.weight is None or block.weight > 0)
            layers[0] += kept * (block.values - layers[0])
        if self.has_spread:
            stds = self._stds(block, parts, posteriors)
            layers[1] = self.units.stored_std(means, np.stack([unpadded(each, frame) for each in stds]))
        grid = self.placer and self.placer.grid.seen_from(block.corner)
        agreement = Agreement.total(
            each.check(canvas, *part, wraps=each.stage.model.boundary == "periodic", grid=grid)
            for each, canvas, part in zip(self.channels, canvases, parts, strict=True)
            if each.check
        )
        return Restored(layers, status, agreement, posteriors)

    @staticmethod
    def _in_focus(fits: list[tuple[Stage, list[Part]]], posteriors: tuple[Posterior, ...]) -> Pixels:
        """For each fit."""
        shares = []
        for (stage, parts), posterior in zip(fits, posteriors, strict=True):
            assert isinstance(prior := stage.model.image, LearnedScene)
            planes = np.stack([plane for plane, _ in parts])
            is_clipped = np.any(planes >= np.asarray(stage.model.noise.ceiling), 0)
            misfit = unpadded(posterior.hidden["misfit"].mean, is_clipped.shape)
            shares.append(in_focus(prior.survey.shown(planes.mean(0)), misfit, is_clipped))
        return np.stack(shares)

    def _stds(self, block: Block, parts: list[Part], posteriors: tuple[Posterior, ...]) -> list[Pixels]:
        """For each channel."""
        if self.channels[0].spread is None:
            stages = [each.stage for each in self.channels] if self.joint is None else [self.joint]
        else:
            stages = [each.spread or each.stage for each in self.channels]
            inputs = (self._inputs(block, stage, [part]) for stage, part in zip(stages, parts, strict=True))
            posteriors = tuple(map(_posterior, inputs))
        stds = []
        for stage, posterior in zip(stages, posteriors, strict=True):
            prior, mean, std = (
                stage.model.image,
                np.asarray(posterior.image.mean),
                np.asarray(posterior.image.std),
            )
            std = image_std(prior, mean, std) if isinstance(prior, LearnedScene) else std
            stds.extend([std] if stage.model.channel_axis is None else std)
        return stds

    @staticmethod
    def _observed(channel: Channel, plane: Pixels, weight: Pixels | None) -> Part:
        if weight is not None and not weight.any():
            plane, weight = np.zeros_like(plane), None
        return plane, weight if channel.spike_noise is None else without_spikes(
            plane, weight, channel.spike_noise
        )

    def _inputs(self, block: Block, stage: Stage, parts: list[Part]) -> Inputs:
        """Those of one channel's fit, or of the joint one."""
        stage = stage if self.placer is None else self.placer.placed(stage, block, self.frame)
        # A network has learned its margins as the engine fills them.
        if self.frame is not None and stage.model.boundary == "periodic" and not stage.is_learned:
            parts = [bridged(*part, self.frame) for part in parts]
        if stage.model.channel_axis is None:
            return padded_inputs(stage, *parts[0], self.frame)
        planes = np.stack([plane for plane, _ in parts])
        weights = np.stack(
            [np.ones(plane.shape, np.float32) if each is None else each for plane, each in parts]
        )
        return padded_inputs(stage, planes, weights, self.frame and (len(parts), *self.frame))


def _posterior(inputs: Inputs) -> Posterior:
    *_, posterior = fit_levels(inputs)
    return posterior
