"""Setting up the last stage of a preset for one image and its PSF."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxbid.inference.families import Sampled
from jaxbid.inference.fitting import fit_levels
from jaxbid.measure.kernels import resized, trimmed
from jaxbid.measure.photons import Light
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Measurements, Plane, surveyed
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.learned.survey import Survey
from jaxbid.operators.space import Shape
from jaxbid.presets.default import rings_far
from jaxbid.presets.padding import padded_inputs, standard_side
from jaxbid.presets.stage import Adaptive, Stage, frozen, with_measurements, with_model, with_noise
from jaxbid.restore.request import Request
from jaxbid.restore.restorer import Channel, Restorer
from jaxbid.restore.scene import Scene
from jaxbid.restore.tiling.overlap import by_reach, by_ringing
from jaxbid.restore.tiling.placing import Placer
from jaxbid.restore.tiling.tiles import Tiling
from jaxbid.search.verdict import Verdict

# By number of axes, the side of the window on which the noise and the strengths are found.
_SAMPLE = {1: 2**16, 2: 400, 3: 96}
# A small PSF is given this much room, so that the canvas seldom depends on it.
_USUAL_PSF = {1: 31, 2: 31, 3: 1}
# The judge has believed a PSF, so the network is told of no greater shortfall than this, in dB.
_WARIEST = 2.5
# The network has met no picture of which less than this share was observed, as of a colour mosaic.
_LEAST_SEEN = 0.5
# The share of an estimate's light that is taken for haze.
_HAZE = 5e-3
# A margin of this many supports keeps the opposite borders of a picture from pulling at each other.
_ROOMY = 1.75


class Plan(NamedTuple):
    """`noise` is the standard deviation in the stages' units, unless the restoration itself infers it."""

    restorer: Restorer
    tiling: Tiling
    noise: float | None


def plan(request: Request, scene: Scene, found: Verdict) -> Plan:
    last, psf, grid = request.preset.stages[-1], found.normalised_psf, found.grid
    planes = [scene.plane(channel) for channel in range(len(scene.block.values))]
    if isinstance(last, Adaptive):
        return _standard_plan(last, request, scene, planes, trimmed(psf, 1e-6), found)
    assert isinstance(last, Stage)
    applied = request.applied(last, psf)
    stages = [applied if scene.noise is None else with_noise(applied, scene.noise)] * len(planes)
    if last.measured:
        core, seen = trimmed(psf, 1e-3), grid and grid.seen_from(scene.block.corner)
        stages = [with_measurements(stages[0], plane.measure(core, grid=seen)) for plane in planes]
    checks = [scene.check(channel, psf) for channel in range(len(planes))]
    if scene.is_whole and not request.is_lazy and request.strength == 1:
        channels = tuple(
            Channel(stage, _sampled(stage, request), None, check)
            for stage, check in zip(stages, checks, strict=True)
        )
        placer = grid and Placer(grid, request.frame, request.frame)
        restorer = Restorer(channels, scene.units, None, placer=placer, has_spread=request.uncertainty)
        return Plan(restorer, Tiling.whole(request.frame), scene.noise)
    widest = psf if grid is None else grid.envelope()
    tiling, tiled, variances, frame = Tiling.whole(request.frame), [], [], None
    if not scene.is_whole or request.is_lazy:
        tiling = Tiling.of(
            request.frame, widest.shape, by_reach(widest), wraps=request.boundary == "periodic"
        )
        stages, frame = [with_model(stage, boundary="unknown") for stage in stages], tiling.window
    placer = grid and Placer(grid, request.frame, tiling.window)
    for stage, plane, check in zip(stages, planes, checks, strict=True):
        sample = plane.cut(place := plane.places(tiling.window, 1)[0])
        there = stage if placer is None else placer.placed(stage, scene.block.cut(place), None)
        *_, posterior = fit_levels(padded_inputs(there, sample.values, sample.weight, None))
        # Left free, the precisions would undo a change of strength.
        fixed = _weighted(frozen(stage, posterior), request.strength)
        tiled.append(Channel(fixed, _sampled(fixed, request), None, check))
        variances.append(1 / float(posterior.precisions["noise"]))
    restorer = Restorer(tuple(tiled), scene.units, frame, placer=placer, has_spread=request.uncertainty)
    return Plan(restorer, tiling, math.sqrt(np.mean(variances)))


def _standard_plan(
    last: Adaptive,
    request: Request,
    scene: Scene,
    planes: list[Plane],
    psf: Pixels,
    found: Verdict,
) -> Plan:
    """On a periodic canvas of a standard shape, with a mask for the margin and a PSF that fills it."""
    grid = found.grid
    core, widest = trimmed(psf, 1e-3), psf if grid is None else grid.envelope()
    # Under a sharp PSF, a lone bright pixel may well be a star.
    finds_spikes, is_counts = (psf if grid is None else grid.psfs).max() < 0.2, scene.is_counts
    is_colour = len(planes) == 3 and psf.ndim == 2 and not is_counts
    blacks = [light.black for light in scene.lights]
    blacks = [min(blacks)] * 3 if is_colour else blacks

    planes = [plane.lowered(black) for plane, black in zip(planes, blacks, strict=True)]

    def survey(colours: list[Plane]) -> Survey | None:
        is_sparse = scene.block.weight is not None and np.mean(scene.block.weight > 0) < _LEAST_SEEN
        return None if is_sparse else surveyed(colours)

    def measure(plane: Plane, light: Light) -> Measurements:
        window = tuple(max(_SAMPLE[psf.ndim], 4 * side) for side in core.shape)
        whole = plane.without_lamps()
        sample = whole.cut(place := whole.places(window, 1)[0])
        measured = (sample.without_spikes() if finds_spikes else sample).measure(
            core,
            light,
            is_estimated=request.psf is None,
            is_counts=is_counts,
            grid=grid and grid.seen_from(scene.block.cut(place).corner),
        )
        return dataclasses.replace(
            measured, shortfall=min(found.shortfall, _WARIEST) + 0.05, survey=survey([plane])
        )

    lights = [light.lowered(black) for light, black in zip(scene.lights, blacks, strict=True)]
    measured = list(map(measure, planes, lights))
    pooled, is_picture = Measurements.pooled(measured), psf.ndim == 2 and not is_counts
    overlap = by_ringing(core, pooled) if is_picture else by_reach(widest)
    # The faint haze around an estimate may wrap round.
    support = trimmed(widest, _HAZE).shape if request.psf is None else widest.shape
    if is_picture and rings_far(pooled):
        support = tuple(int(_ROOMY * side) for side in support)
    tiling, canvas = _layout(request, scene, support, overlap)
    filling = resized(psf, canvas).astype(np.float32)

    def ready(stage: Stage) -> Stage:
        return with_model(request.applied(_weighted(stage, request.strength), filling), boundary="periodic")

    def channel(index: int, measured: Measurements, black: float) -> Channel:
        stage, spread = ready(last.stage(measured)), None
        if request.uncertainty and not stage.is_learned:
            declared = last.spread and last.spread(measured)
            spread = _sampled(stage, request) if declared is None else ready(declared)
        # The network has learned what a wrong estimate leaves of the data, and has allowed for it.
        check = None if stage.is_learned and request.psf is None else scene.check(index, psf, black)
        return Channel(stage, spread, measured.noise if finds_spikes else None, check, black)

    joint = ready(last.stage(dataclasses.replace(pooled, survey=survey(planes)))) if is_colour else None
    channels = tuple(map(channel, range(len(planes)), measured, blacks))
    restorer = Restorer(
        channels=channels,
        spares=bool(found.finalists) and channels[0].stage.is_learned,
        units=scene.units,
        frame=canvas,
        joint=joint if joint is not None and joint.model.channel_axis == 0 else None,
        placer=grid and Placer(grid, request.frame, tiling.window),
        has_spread=request.uncertainty,
    )
    return Plan(restorer, tiling, math.sqrt(np.mean([each.noise**2 for each in measured])))


def _layout(request: Request, scene: Scene, support: Shape, overlap: Shape) -> tuple[Tiling, Shape]:
    wraps = request.boundary == "periodic"
    if wraps and scene.is_whole:
        return Tiling.whole(request.frame), request.frame
    room = tuple(
        max(k, min(_USUAL_PSF[len(support)], n)) for k, n in zip(support, request.frame, strict=True)
    )
    tiling = Tiling.of(request.frame, room, overlap, wraps=wraps)
    return tiling, tuple(standard_side(n + k - 1) for n, k in zip(tiling.window, room, strict=True))


def _weighted(stage: Stage, strength: float) -> Stage:
    """With the data counting so many times more against the priors."""
    if strength == 1:
        return stage
    if isinstance(precision := stage.model.noise.precision, Gamma):
        raise ValueError("This model infers the noise of each pixel, so it has no strength to set.")
    return eqx.tree_at(lambda each: each.model.noise.precision, stage, strength * precision)


def _sampled(stage: Stage, request: Request) -> Stage | None:
    """The same stage with a covariance that follows the edges, if uncertainty was asked for."""
    if not request.uncertainty:
        return None
    update = dataclasses.replace(stage.method.image, family=Sampled())
    return dataclasses.replace(stage, method=dataclasses.replace(stage.method, image=update))
