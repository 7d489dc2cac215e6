"""From a part of an image and the verdict on its PSF to the plan for its tiles."""

import dataclasses
import math

import numpy as np

from jaxbid.annotations import Shape
from jaxbid.measure.kernels import trimmed
from jaxbid.measure.photons import Light
from jaxbid.measure.plane import Measurements, Plane, surveyed
from jaxbid.model.learned.survey import Survey
from jaxbid.presets.default import rings_far
from jaxbid.presets.padding import standard_side
from jaxbid.presets.stage import Adaptive, Stage
from jaxbid.restore.image import Image
from jaxbid.restore.options import Options
from jaxbid.restore.plan import Channel, Plan
from jaxbid.restore.restorer import Restorer
from jaxbid.restore.scene import Scene
from jaxbid.restore.tiles import Tiling, overlap_by_reach, overlap_by_ringing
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


def planned(image: Image, options: Options, scene: Scene, verdict: Verdict) -> Plan:
    last, whole = options.preset.stages[-1], Tiling.whole(image.frame)
    settings = {"spacing": image.spacing, "wraps": options.wraps, "strength": options.strength}
    plan = Plan(verdict, scene.units, whole, scene.noise, options.uncertainty, **settings)
    if not verdict.restores:
        point = (1,) * len(image.frame)
        tiling = whole if scene.is_whole and not image.is_lazy else Tiling.of(image.frame, point, point)
        return plan._replace(tiling=tiling, noise=scene.plane(0).measure().noise)
    return _adapted(plan, image, scene) if isinstance(last, Adaptive) else _declared(plan, image, scene, last)


def _declared(plan: Plan, image: Image, scene: Scene, stage: Stage) -> Plan:
    """A declared stage runs on the image's own frame, and infers its precisions there if it can."""
    psf, grid, planes = plan.verdict.normalised_psf, plan.verdict.grid, scene.planes()
    core, seen = trimmed(psf, 1e-3), grid and grid.seen_from(scene.block.corner)
    channels = [
        Channel(scene.check(index, psf), plane.measure(core, grid=seen) if stage.measured else None)
        for index, plane in enumerate(planes)
    ]
    plan, is_tiled = plan._replace(channels=tuple(channels)), image.is_lazy or not scene.is_whole
    # Left free, the precisions would differ from tile to tile, and would undo a change of strength.
    if not is_tiled and plan.strength == 1:
        return plan
    if is_tiled:
        widest = psf if grid is None else grid.envelope()
        tiling = Tiling.of(image.frame, widest.shape, overlap_by_reach(widest), wraps=plan.wraps)
        plan = plan._replace(tiling=tiling, canvas=tiling.window)
    sampler = Restorer(plan._replace(strength=1.0), stage)
    found = [
        sampler.inferred(index, scene.block.cut(plane.places(plan.tiling.window, 1)[0]))
        for index, plane in enumerate(planes)
    ]
    channels = tuple(each._replace(inferred=inferred) for each, inferred in zip(channels, found, strict=True))
    return plan._replace(channels=channels, noise=math.sqrt(np.mean([1 / each["noise"] for each in found])))


def _adapted(plan: Plan, image: Image, scene: Scene) -> Plan:
    """An adaptive stage runs on a periodic canvas of a standard shape, with a mask for the margin."""
    verdict, planes = plan.verdict, scene.planes()
    psf, grid, is_estimated = trimmed(verdict.normalised_psf, 1e-6), verdict.grid, verdict.is_estimated
    core, widest = trimmed(psf, 1e-3), psf if grid is None else grid.envelope()
    # Under a sharp PSF, a lone bright pixel may well be a star.
    finds_spikes, is_counts = bool((psf if grid is None else grid.psfs).max() < 0.2), scene.is_counts
    is_picture = psf.ndim == 2 and not is_counts
    is_colour, blacks = is_picture and len(planes) == 3, [light.black for light in scene.lights]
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
            is_estimated=is_estimated,
            is_counts=is_counts,
            grid=grid and grid.seen_from(scene.block.cut(place).corner),
        )
        shortfall = min(verdict.shortfall, _WARIEST) + 0.05
        return dataclasses.replace(measured, shortfall=shortfall, survey=survey([plane]))

    lights = [light.lowered(black) for light, black in zip(scene.lights, blacks, strict=True)]
    measured = list(map(measure, planes, lights))
    pooled = Measurements.pooled(measured)
    overlap = overlap_by_ringing(core, pooled) if is_picture else overlap_by_reach(widest)
    # The faint haze around an estimate may wrap round.
    support = trimmed(widest, _HAZE).shape if is_estimated else widest.shape
    if is_picture and rings_far(pooled):
        support = tuple(int(_ROOMY * side) for side in support)
    if plan.wraps and scene.is_whole:
        tiling, canvas = plan.tiling, image.frame
    else:
        tiling, canvas = _standard_tiles(image.frame, support, overlap, wraps=plan.wraps)
    return plan._replace(
        tiling=tiling,
        canvas=canvas,
        noise=math.sqrt(np.mean([each.noise**2 for each in measured])),
        channels=tuple(
            Channel(scene.check(index, psf, black), each, black)
            for index, (each, black) in enumerate(zip(measured, blacks, strict=True))
        ),
        colours=dataclasses.replace(pooled, survey=survey(planes)) if is_colour else None,
        finds_spikes=finds_spikes,
    )


def _standard_tiles(frame: Shape, support: Shape, overlap: Shape, *, wraps: bool) -> tuple[Tiling, Shape]:
    room = tuple(max(k, min(_USUAL_PSF[len(support)], n)) for k, n in zip(support, frame, strict=True))
    tiling = Tiling.of(frame, room, overlap, wraps=wraps)
    return tiling, tuple(standard_side(n + k - 1) for n, k in zip(tiling.window, room, strict=True))
