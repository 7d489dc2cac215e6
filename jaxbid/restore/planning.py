"""Setting up the last stage of a preset for one image and its PSF."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxbid.inference.families import Sampled
from jaxbid.inference.fitting import fit_levels
from jaxbid.presets.preset import Adaptive, Stage
from jaxbid.restore.kernels import reach, resized, trimmed
from jaxbid.restore.request import Pixels, Request
from jaxbid.restore.scene import Plane, Scene
from jaxbid.restore.staging import for_request, frozen, padded_inputs, standard_side, with_model, with_noise
from jaxbid.restore.tiles import Restorer, Tiling, margin

# By number of axes, the side of the window on which the noise and the strengths are found.
_SAMPLE = {1: 2**16, 2: 512, 3: 96}
# A small PSF is given this much room, so that the canvas seldom depends on it.
_USUAL_PSF = {1: 31, 2: 31, 3: 1}


class Plan(NamedTuple):
    """`noise` is the standard deviation in the stages' units, unless the restoration itself infers it."""

    restorer: Restorer
    tiling: Tiling
    noise: float | None


def plan(request: Request, scene: Scene, psf: Pixels) -> Plan:
    last = request.preset.stages[-1]
    planes = [scene.plane(channel) for channel in range(len(scene.block.values))]
    if isinstance(last, Adaptive):
        return _standard_plan(last, request, scene, planes, trimmed(psf))
    stages = [for_request(last, request, psf)] * len(planes)
    stages = stages if scene.noise is None else [with_noise(stage, scene.noise) for stage in stages]
    if scene.is_whole:
        restorer = Restorer(_with_uncertainty(stages, request), scene.units, None, None, request.uncertainty)
        return Plan(restorer, Tiling.whole(request.frame), scene.noise)
    tiling = Tiling.of(request.frame, psf, wraps=request.boundary == "periodic")
    variances = []
    for channel, plane in enumerate(planes):
        stage, sample = with_model(stages[channel], boundary="unknown"), plane.window(tiling.window)
        *_, posterior = fit_levels(padded_inputs(stage, sample.values, sample.weight, None))
        stages[channel] = frozen(stage, posterior)
        variances.append(1 / float(posterior.precisions["noise"]))
    restorer = Restorer(_with_uncertainty(stages, request), scene.units, tiling.window, None, request.uncertainty)
    return Plan(restorer, tiling, math.sqrt(np.mean(variances)))


def _standard_plan(last: Adaptive, request: Request, scene: Scene, planes: list[Plane], psf: Pixels) -> Plan:
    """On a periodic canvas of a standard shape, with a mask for the margin and a PSF that fills it."""
    ndim, wraps = psf.ndim, request.boundary == "periodic"
    if wraps and scene.is_whole:
        tiling, canvas = Tiling.whole(request.frame), request.frame
    else:
        tiling = Tiling.of(request.frame, psf, wraps=wraps)
        room = (max(k, min(_USUAL_PSF[ndim], n)) for k, n in zip(psf.shape, request.frame, strict=True))
        canvas = tuple(standard_side(n + margin(k)) for n, k in zip(tiling.window, room, strict=True))
    # Under a sharp PSF, a lone bright pixel may well be a star.
    finds_spikes = psf.max() < 0.2
    samples = [plane.window((_SAMPLE[ndim],) * ndim) for plane in planes]
    samples = [sample.without_spikes() if finds_spikes else sample for sample in samples]
    core = resized(psf, tuple(map(int, np.minimum(2 * reach(psf, 0.99) + 3, psf.shape))))
    facts = [sample.facts(core / core.sum(), is_estimated=request.psf is None) for sample in samples]
    filling = resized(psf, canvas).astype(np.float32)
    stages = [with_model(for_request(last.stage(each), request, filling), boundary="periodic") for each in facts]
    noises = tuple(each.noise for each in facts)
    restorer = Restorer(
        _with_uncertainty(stages, request), scene.units, canvas, noises if finds_spikes else None, request.uncertainty
    )
    return Plan(restorer, tiling, math.sqrt(np.mean(np.square(noises))))


def _with_uncertainty(stages: list[Stage], request: Request) -> tuple[Stage, ...]:
    def sampled(stage: Stage) -> Stage:
        update = dataclasses.replace(stage.method.image, family=Sampled())
        return dataclasses.replace(stage, method=dataclasses.replace(stage.method, image=update))

    return tuple(map(sampled, stages) if request.uncertainty else stages)
