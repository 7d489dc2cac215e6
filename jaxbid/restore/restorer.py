"""Restoring one tile, or a whole image, by its plan."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxbid.annotations import Pixels, Shape, Window
from jaxbid.inference.families import Sampled
from jaxbid.inference.fitting import fit_levels
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.kernels import resized, trimmed
from jaxbid.measure.scipy_parts import ndimage
from jaxbid.measure.statistics import patched, without_moats, without_spikes
from jaxbid.model.forward.varying import Varying
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.learned.scene import LearnedScene
from jaxbid.model.learned.sources import LearnedSources
from jaxbid.presets.networks import image_std
from jaxbid.presets.padding import bridged, padded_inputs, unpadded
from jaxbid.presets.stage import Adaptive, Stage, frozen, with_measurements, with_model, with_noise
from jaxbid.restore.checking import Agreement
from jaxbid.restore.image import Block
from jaxbid.restore.plan import Channel, Plan
from jaxbid.search.judge import in_focus


class Tile(NamedTuple):
    """In the data's units. `layers` holds the image, and then its standard deviation if it has one.

    `omitted` counts the pixels that were found to be blank, and those that were found to be hot or dead.
    """

    layers: Float[Any, "layers channels *frame"]
    status: Status
    agreement: Agreement = Agreement()
    posteriors: tuple[Posterior, ...] = ()
    omitted: tuple[int, int] = (0, 0)


class _Group(NamedTuple):
    """The stage of one channel or of all, and that for their standard deviations if it is another."""

    channels: range
    stage: Stage
    spread: Stage | None


@dataclasses.dataclass(frozen=True, eq=False)
class Restorer:
    """`last` is the last stage of the preset. Only it and the plan are sent to other processes."""

    plan: Plan
    last: Stage | Adaptive

    def __reduce__(self) -> tuple[Any, ...]:
        return Restorer, (self.plan, self.last)

    def __call__(self, block: Block, core: Window = ()) -> Tile:
        """The result within the `core`, or all of it."""
        is_screened = self.plan.screens and self.plan.verdict.restores
        screened, is_blank = block.without_blanks() if is_screened else (block, None)
        observed = self._observed(screened) if self.plan.verdict.restores else []
        tile, blank, hot = self._restored(screened, observed), 0, 0
        if is_blank is not None:
            tile.layers[0][is_blank], blank = block.values[is_blank], int(is_blank[:, *core].sum())
        for at, (_, weight) in enumerate(observed if is_screened and self.plan.finds_spikes else ()):
            was_seen = True if screened.weight is None else screened.weight[at] > 0
            hot += 0 if weight is None else int(np.sum((was_seen & (weight == 0))[core]))
        return tile._replace(layers=tile.layers[:, :, *core], omitted=(blank, hot))

    def _restored(self, block: Block, observed: list[tuple[Pixels, Pixels | None]]) -> Tile:
        plan, units, frame = self.plan, self.plan.units, block.values.shape[1:]
        layers = np.zeros((1 + plan.has_std, *block.values.shape), block.values.dtype)
        if not plan.verdict.restores:
            layers[0] = block.values if block.weight is None else list(map(patched, block.with_holes()))
            if plan.has_std:
                layers[1] = units.stored_std(units.scaled(layers[0]), np.full_like(layers[0], plan.noise))
            return Tile(layers, Status.CONVERGED)
        posteriors, agreed = [], []
        grid = plan.verdict.grid and plan.verdict.grid.seen_from(block.corner)
        for channels, stage, spread in self._fits:
            own, pairs = slice(channels.start, channels.stop), [observed[at] for at in channels]
            posteriors.append(posterior := self._fitted(stage, pairs, block.corner))
            canvases = _by_channel(posterior.image.mean, frame)
            planes = [unpadded(each, frame) for each in canvases]
            if isinstance(prior := stage.model.image, LearnedSources) and not prior.is_signed:
                planes = [without_moats(each, float(prior.transfer.noise)) for each in planes]
            means = self._in_beam(planes) + plan.channels[channels[0]].black
            layers[0, own] = units.stored(means)
            if not Status.of_stage(posterior.status).ok:
                continue
            if plan.verdict.finalists and stage.has_scene_network and plan.beam is None:
                kept = _in_focus(stage, pairs, posterior) * (block.weight is None or block.weight[own] > 0)
                layers[0, own] += kept * (block.values[own] - layers[0, own])
            if plan.has_std:
                wide = posterior if spread is None else self._fitted(spread, pairs, block.corner)
                stds = np.stack(
                    [unpadded(each, frame) for each in _by_channel(_std(spread or stage, wide), frame)]
                )
                layers[1, own] = units.stored_std(means, self._in_beam(list(stds**2)) ** 0.5)
            # The network has learned what a wrong estimate leaves of the data, and has allowed for it.
            if not (stage.has_scene_network and plan.verdict.is_estimated):
                wraps = stage.model.boundary == "periodic"
                agreed += [
                    plan.channels[at].check(canvas, *pair, wraps=wraps, grid=grid)
                    for at, canvas, pair in zip(channels, canvases, pairs, strict=True)
                ]
        status = max(
            (Status.of_stage(each.status) for each in posteriors), key=lambda each: (not each.ok, each)
        )
        return Tile(layers, status, Agreement.total(agreed), tuple(posteriors))

    def _in_beam(self, planes: list[Pixels]) -> Pixels:
        beam, mode = self.plan.beam, "wrap" if self.plan.wraps else "reflect"
        return np.stack(
            [each if beam is None else ndimage.gaussian_filter(each, beam, mode=mode) for each in planes]
        )

    def inferred(self, channel: int, sample: Block) -> dict[str, Any]:
        """What a declared stage infers on one channel of a sample, which is in the stage's units."""
        pair = (
            sample.values[channel] - self.plan.channels[channel].black,
            None if sample.weight is None else sample.weight[channel],
        )
        posterior = self._fitted(self._fits[channel].stage, [pair], sample.corner)
        found = posterior.parameters | {"noise": posterior.precisions["noise"]}
        return {name: np.asarray(value) for name, value in found.items()}

    @cached_property
    def _fits(self) -> list[_Group]:
        plan, last = self.plan, self.last
        if isinstance(last, Stage):
            stages = [self._applied(_declared(last, each, plan)) for each in plan.channels]
            return [_Group(range(at, at + 1), each, _sampled(each)) for at, each in enumerate(stages)]
        if plan.colours is not None and (joint := last.stage(plan.colours)).model.channel_axis == 0:
            if joint.has_scene_network or not plan.has_std:
                return [_Group(range(3), self._applied(joint), None)]
            return [_Group(range(3), self._applied(joint), self._spread(plan.colours, joint))]
        fits = []
        for at, channel in enumerate(plan.channels):
            assert channel.measured is not None
            stage = last.stage(channel.measured)
            spread = (
                None if stage.has_scene_network or not plan.has_std else self._spread(channel.measured, stage)
            )
            fits.append(_Group(range(at, at + 1), self._applied(stage), spread))
        return fits

    @cached_property
    def _sharpest(self) -> Pixels:
        return trimmed(self.plan.verdict.sharpest_psf, 1e-3)

    def _spread(self, measured: Any, stage: Stage) -> Stage:
        assert isinstance(self.last, Adaptive)
        declared = self.last.spread and self.last.spread(measured)
        return self._applied(_sampled(stage) if declared is None else declared)

    def _applied(self, stage: Stage) -> Stage:
        """With the plan's PSF, boundary, voxel size and strength."""
        plan, psf = self.plan, self.plan.verdict.normalised_psf
        wraps = plan.wraps and plan.canvas is None
        if isinstance(self.last, Adaptive):
            assert plan.canvas is not None
            # A PSF that fills the canvas lets one program serve PSFs of all sizes.
            psf, wraps = resized(trimmed(psf), plan.canvas).astype(np.float32), True
        if plan.strength != 1:
            if isinstance(precision := stage.model.noise.precision, Gamma):
                raise ValueError("This model infers the noise of each pixel, so it has no strength to set.")
            stage = eqx.tree_at(lambda each: each.model.noise.precision, stage, plan.strength * precision)
        boundary, spacing = "periodic" if wraps else "unknown", plan.spacing or stage.model.spacing
        return with_model(stage, psf=psf, boundary=boundary, spacing=spacing)

    def _observed(self, block: Block) -> list[tuple[Pixels, Pixels | None]]:
        """The values and the weights of each channel, as its stage sees them."""
        pairs = []
        for at, (channel, plane) in enumerate(
            zip(self.plan.channels, self.plan.units.scaled(block.values), strict=True)
        ):
            plane, weight = plane - channel.black, None if block.weight is None else block.weight[at]
            if weight is not None and not weight.any():
                plane, weight = np.zeros_like(plane), None
            if self.plan.finds_spikes and channel.measured is not None:
                light, noise = channel.measured.light, channel.measured.noise
                if channel.measured.is_counts:
                    weight = without_spikes(
                        plane, weight, light.noise, shot=light.shot, ground=light.ground, psf=self._sharpest
                    )
                else:
                    weight = without_spikes(plane, weight, noise)
            pairs.append((plane, weight))
        return pairs

    def _fitted(self, stage: Stage, pairs: Sequence[tuple[Pixels, Pixels | None]], corner: Shape) -> Any:
        canvas, grid = self.plan.canvas, self.plan.verdict.grid
        if grid is not None:
            stage = with_model(
                stage, psf=Varying(*self.plan.tiling.placed(grid, corner, pairs[0][0].shape, canvas))
            )
        # That network has learned its margins as the engine fills them.
        if canvas is not None and stage.model.boundary == "periodic" and not stage.has_scene_network:
            pairs = [bridged(*pair, canvas) for pair in pairs]
        if stage.model.channel_axis is None:
            return _together([_last(padded_inputs(stage, *pair, canvas)) for pair in pairs])
        planes = np.stack([plane for plane, _ in pairs])
        weights = np.stack(
            [np.ones(plane.shape, np.float32) if each is None else each for plane, each in pairs]
        )
        return _last(padded_inputs(stage, planes, weights, canvas and (len(pairs), *canvas)))


def _last(inputs: Any) -> Posterior:
    *_, posterior = fit_levels(inputs)
    return posterior


def _together(posteriors: Sequence[Posterior]) -> Posterior:
    """The first, with the images of all."""
    if len(posteriors) == 1:
        return posteriors[0]
    images = [np.stack([getattr(each.image, name) for each in posteriors]) for name in ("mean", "std")]
    return eqx.tree_at(lambda each: [each.image.mean, each.image.std], posteriors[0], images)


def _declared(stage: Stage, channel: Channel, plan: Plan) -> Stage:
    stage = stage if plan.noise is None or channel.inferred else with_noise(stage, plan.noise)
    stage = stage if channel.measured is None else with_measurements(stage, channel.measured)
    if channel.inferred is None:
        return stage
    return with_noise(frozen(stage, channel.inferred), 1 / math.sqrt(np.mean(channel.inferred["noise"])))


def _sampled(stage: Stage) -> Stage:
    """The same stage with a covariance that follows the edges."""
    update = dataclasses.replace(stage.method.image, family=Sampled())
    return dataclasses.replace(stage, method=dataclasses.replace(stage.method, image=update))


def _by_channel(array: Any, frame: Shape) -> Pixels:
    return np.asarray(array).reshape(-1, *array.shape[-len(frame) :])


def _std(stage: Stage, posterior: Posterior) -> Pixels:
    prior, std = stage.model.image, np.asarray(posterior.image.std)
    return image_std(prior, np.asarray(posterior.image.mean), std) if isinstance(prior, LearnedScene) else std


def _in_focus(stage: Stage, pairs: Sequence[tuple[Pixels, Pixels | None]], posterior: Posterior) -> Pixels:
    assert isinstance(prior := stage.model.image, LearnedScene)
    planes = np.stack([plane for plane, _ in pairs])
    is_clipped = np.any(planes >= np.asarray(stage.model.noise.ceiling), 0)
    misfit = unpadded(posterior.hidden["misfit"].mean, is_clipped.shape)
    return in_focus(prior.survey.shown(planes.mean(0)), misfit, is_clipped)
