"""Estimating one part of an image: its PSF and tone curve, by a search or as given, and then its plan."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxbid.annotations import Shape, Window
from jaxbid.inference.fitting import fit_levels
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.kernels import bright, trimmed
from jaxbid.measure.photons import Light
from jaxbid.measure.plane import Measurements, Plane, surveyed
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.declaration import PSF
from jaxbid.model.learned.survey import Survey
from jaxbid.presets.default import rings_far
from jaxbid.presets.padding import padded_inputs, standard_side
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Adaptive, Stage, unknown_psf, with_measurements, with_model, with_noise
from jaxbid.restore.image import Image
from jaxbid.restore.options import Options
from jaxbid.restore.plan import Channel, Plan
from jaxbid.restore.restorer import Restorer
from jaxbid.restore.scene import Scene, Scenes
from jaxbid.restore.tiles import Tiling, overlap_by_reach, overlap_by_ringing
from jaxbid.restore.weighing import flaw_of, narrowed
from jaxbid.runtime.progress import Report
from jaxbid.runtime.threads import side_by_side
from jaxbid.search.declared import first_support
from jaxbid.search.forms import smooth_form
from jaxbid.search.judge import Finalist, Judge, Verdict, chosen, reviewed
from jaxbid.search.search import Search

# A picture that is smaller than this along any axis is taken at its word on its tone curve.
_LEAST_TO_QUESTION = 128
# The softness of a specimen passes for blur, and a PSF that is too wide does more harm than a narrow one.
_CAUTION = 0.8


def settled(
    image: Image, options: Options, scenes: Scenes, report: Report, *, may_vary: bool = True
) -> tuple[Verdict, Posterior | None]:
    """With the restoration, if finding the PSF has made it as well."""
    if image.psf is not None:
        known = Verdict(image.psf, _curve_for_known_psf(image, scenes), Status.CONVERGED, grid=image.grid)
        if image.shortfall is None:
            return known._replace(is_estimated=False), None
        return known._replace(shortfall=image.shortfall), None
    if image.region is not None:
        image, options = image.within_region(), replace(options, boundary="unknown")
        return settled(image, options, Scenes(image, options), report, may_vary=False)[0], None
    stages, posterior = [stage for stage in options.preset.stages if not stage.keeps_psf], None
    if not stages:
        raise ValueError("This model cannot estimate a PSF; give one.")
    if options.candidate > 1 and not isinstance(stages[-1], Recipe):
        raise ValueError("This model finds one PSF only, so it has no other candidate.")
    scene, steps, found = scenes.under(image.likeliest_curve), itertools.count(1), None
    holed = scene.plane(None).with_holes()
    support = _starting_support(options, stages[0], holed.shape)
    if not np.nanmax(holed, initial=-np.inf) > np.nanmin(holed, initial=np.inf):
        note = "The image is constant, so it was left as it is."
        return Verdict.unchanged(holed.ndim, scene.units.curve, Status.ALREADY_SHARP, note), None

    def step(what: str) -> None:
        """It is not known how many steps will follow, so the share that is done only ever nears 1."""
        report(1 - 0.75 ** next(steps), what)

    for stage in stages:
        if isinstance(stage, Recipe):
            found = _searched(image, options, scenes, stage, support, step, may_vary)
            support = found.psf.shape
        elif isinstance(stage, Stage):
            if found is not None and found.curve != scene.units.curve:
                scene = scenes.under(found.curve)
            found, posterior = _fitted(image, options, scene, stage, support, found, step)
        assert found is not None
        if not found.restores:
            break
    assert found is not None
    is_unjudged = found.gain is None and found.restores
    return _judged(image, scenes, found) if options.preset.judged and is_unjudged else found, posterior


def weighed(verdict: Verdict, scene: Scene, *, may_mend: bool) -> Verdict:
    """With a given PSF narrowed or turned, where it must be, and a volume's estimate narrowed."""
    if verdict.is_estimated and verdict.restores and may_mend and verdict.psf.ndim == 3:
        return verdict._replace(psf=narrowed(verdict.psf, _CAUTION))
    if verdict.is_estimated or not verdict.restores:
        return verdict
    # Any part of the window may lend it detail, so only the narrowest PSF of a grid can be too wide for it.
    grid, core = verdict.grid, trimmed(verdict.sharpest_psf, 1e-3)
    plane, lights = scene.plane(None), scene.lights(core, None)
    light = (lights[0] if len(lights) == 1 else plane.light(core)) if scene.is_counts(lights) else None
    if (flaw := flaw_of(core, plane, light, may_turn=grid is None)) is None:
        return verdict
    if not may_mend:
        return verdict._replace(status=Status.UNRELIABLE, notes=(*verdict.notes, f"{flaw.cause}."))
    if grid is not None:
        psfs = [flaw.mended(each) for each in grid.psfs.reshape(-1, *grid.support)]
        grid = grid._replace(psfs=np.reshape(psfs, grid.cells + psfs[0].shape))
    notes = (*verdict.notes, f"{flaw.cause}, so {flaw.remedy}.")
    return verdict._replace(psf=flaw.mended(verdict.psf), grid=grid, status=Status.UNRELIABLE, notes=notes)


def _starting_support(options: Options, first: object, frame: Shape) -> Shape:
    if options.psf_size is not None:
        return PSF(options.psf_size).shape(frame)
    declared = (
        first.psf if isinstance(first, Recipe) else first.model.psf if isinstance(first, Stage) else None
    )
    if isinstance(declared, PSF) and declared.size is not None:
        return tuple(min(k, n // 2 | 1) for k, n in zip(declared.shape(frame), frame, strict=True))
    if isinstance(first, Stage):
        return first.model.psf_shape(frame)
    if isinstance(declared, PSF) and isinstance(declared.start, np.ndarray):
        return declared.start.shape
    if max(frame) < 16:
        raise ValueError(f"An image of shape {frame} is too small to find a PSF from; give the PSF.")
    return first_support(frame)


def _planes(image: Image, scenes: Scenes) -> dict[ToneCurve, Plane]:
    return {curve: scenes.under(curve).plane(None) for curve in image.curves}


def _searched(
    image: Image,
    options: Options,
    scenes: Scenes,
    recipe: Recipe,
    support: Shape,
    step: Callable[[str], None],
    may_vary: bool,
) -> Verdict:
    planes, curve = _planes(image, scenes), image.likeliest_curve
    if not planes[curve].has_spectrum(support):
        note = "The image is too small to check a PSF on, so it was left as it is."
        return Verdict.unchanged(len(support), curve, Status.UNRELIABLE, note)
    step("finding the PSF")
    is_open = options.psf_size is None and recipe.psf.size is None and recipe.psf.start is None
    search = Search(recipe, planes, image.curves, None if is_open else support, image.spacing, step)
    ranked, is_sharp = search.run()
    if not ranked:
        return Verdict.unchanged(len(support), curve, Status.DIVERGED, "The search for a PSF diverged.")
    is_plain = len(support) == 2 and not options.wraps and image.spacing is None
    if may_vary and is_plain and not is_sharp and recipe.is_free and recipe.polish:
        scene = scenes.under(ranked[0].curve)

        def read(window: Window) -> Plane:
            return scene.elsewhere(image.read(window)).plane(None).without_spikes()

        ranked = [*filter(None, [search.varying(ranked[0], image.frame, read)]), *ranked]
    return chosen(ranked, is_sharp, curve, options.candidate)


def _fitted(
    image: Image,
    options: Options,
    scene: Scene,
    stage: Stage,
    support: Shape,
    before: Verdict | None,
    step: Callable[[str], None],
) -> tuple[Verdict, Posterior | None]:
    """On the mean of the channels."""
    plane, is_last = scene.plane(None), stage is options.preset.stages[-1]
    start = before and before.psf
    if start is None and "start" in stage.measured and plane.has_spectrum(support):
        start = smooth_form(support, plane.without_lamps().without_spikes().levelled().spectrum(support))
    ready = with_model(
        stage,
        psf=unknown_psf(stage.model.psf, support, start),
        boundary="periodic" if options.wraps and scene.is_whole else "unknown",
        spacing=image.spacing or stage.model.spacing,
    )
    ready = with_noise(ready, plane.noise) if plane.noise is not None and is_last else ready
    ready = with_measurements(ready, plane.measure(start)) if stage.measured else ready
    posterior = None
    for posterior in fit_levels(padded_inputs(ready, plane.values, plane.weight, None)):
        jax.block_until_ready(posterior.status)
        step("finding the PSF")
    assert posterior is not None
    restores = is_last and scene.is_whole and len(scene.block.values) == 1 and scene.units.curve.is_linear
    psf, status = np.asarray(posterior.psf.mean), Status.of_stage(posterior.status)
    return Verdict(psf, scene.units.curve, status), posterior if restores else None


def _judged(image: Image, scenes: Scenes, found: Verdict) -> Verdict:
    """The judge's word on a PSF that declared stages found, beside what a quick search finds."""
    plane, curve = _planes(image, scenes)[found.curve], found.curve
    psf = trimmed(bright(np.maximum(found.psf, 0), 0.002), 1e-3) if found.psf.max() > 0 else None
    if psf is None or not plane.has_spectrum(found.psf.shape):
        return found._replace(status=Status.UNRELIABLE, notes=(*found.notes, "The PSF could not be checked."))
    search = Search(Recipe(effort="quick"), {curve: plane}, {curve: 1.0}, spacing=image.spacing)
    rivals, is_sharp = search.run()
    own = Finalist(psf, curve, "declared", forecast=search.judge(psf / psf.sum(), curve))
    return reviewed(found, own, rivals[0] if rivals else own, is_sharp)


def _curve_for_known_psf(image: Image, scenes: Scenes) -> ToneCurve:
    """Few files keep to the curve that they claim, so the judge is asked."""
    assert image.psf is not None
    frame, psf = scenes.block.values.shape[1:], trimmed(np.maximum(image.psf, 0), 1e-3)
    if len(image.curves) == 1 or len(frame) != 2 or min(frame) < max(_LEAST_TO_QUESTION, 3 * max(psf.shape)):
        return image.likeliest_curve
    planes = _planes(image, scenes)
    if image.grid is not None:
        place = planes[image.likeliest_curve].places((_LEAST_TO_QUESTION * 2,) * 2, 1)[0]
        psf = np.maximum(image.grid.seen_from(scenes.block.corner).within(place), 0)
        planes = {curve: plane.cut(place) for curve, plane in planes.items()}
    judge = Judge(planes, image.curves)
    forecasts = side_by_side(lambda curve: (judge(psf, curve), 0.0), image.curves)
    return judge.best_curve(dict(zip(image.curves, forecasts, strict=True)))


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
# A frame whose noise is shared more than this was resampled, and can show no point. It is restored to this
# share of the width over which the noise is shared.
_RESAMPLED, _FINEST = 1.5, 0.5
_FWHM = math.sqrt(8 * math.log(2))


def planned(image: Image, options: Options, scene: Scene, verdict: Verdict, *, screens: bool) -> Plan:
    last, whole, beam = options.preset.stages[-1], Tiling.whole(image.frame), None
    if options.resolution is not None:
        beam = tuple(options.resolution / _FWHM / step for step in image.spacing or (1,) * len(image.frame))
    settings = {"spacing": image.spacing, "wraps": options.wraps, "strength": options.strength, "beam": beam}
    plan = Plan(verdict, scene.units, whole, scene.noise, options.uncertainty, screens=screens, **settings)
    if not verdict.restores:
        point = (1,) * len(image.frame)
        tiling = whole if scene.is_whole and not image.is_lazy else Tiling.of(image.frame, point, point)
        return plan._replace(tiling=tiling, noise=scene.plane(0).measure().noise)
    lights = scene.lights(trimmed(verdict.sharpest_psf, 1e-3), options.background)
    if isinstance(last, Adaptive):
        return _adapted(plan, image, scene, lights)
    return _declared(plan, image, scene, lights, last, has_background=options.background is not None)


def _with_beam(overlap: Shape, plan: Plan) -> Shape:
    return tuple(n + int(3 * std) for n, std in zip(overlap, plan.beam or (0,) * len(overlap), strict=True))


def _declared(
    plan: Plan, image: Image, scene: Scene, lights: list[Light], stage: Stage, *, has_background: bool
) -> Plan:
    """A declared stage runs on the image's own frame, and infers its precisions there if it can."""
    psf, grid, planes = plan.verdict.normalised_psf, plan.verdict.grid, scene.planes()
    core, seen = trimmed(psf, 1e-3), grid and grid.seen_from(scene.block.corner)
    blacks = [light.black * has_background for light in lights]
    channels = [
        Channel(
            scene.check(light, psf, black), plane.measure(core, grid=seen) if stage.measured else None, black
        )
        for plane, light, black in zip(planes, lights, blacks, strict=True)
    ]
    plan, is_tiled = plan._replace(channels=tuple(channels)), image.is_lazy or not scene.is_whole
    # Left free, the precisions would differ from tile to tile, and would undo a change of strength.
    if not is_tiled and plan.strength == 1:
        return plan
    if is_tiled:
        widest = psf if grid is None else grid.envelope()
        tiling = Tiling.of(
            image.frame, widest.shape, _with_beam(overlap_by_reach(widest), plan), wraps=plan.wraps
        )
        plan = plan._replace(tiling=tiling, canvas=tiling.window)
    sampler = Restorer(plan._replace(strength=1.0), stage)
    found = [
        sampler.inferred(index, scene.block.cut(plane.places(plan.tiling.window, 1)[0]))
        for index, plane in enumerate(planes)
    ]
    channels = tuple(each._replace(inferred=inferred) for each, inferred in zip(channels, found, strict=True))
    return plan._replace(channels=channels, noise=math.sqrt(np.mean([1 / each["noise"] for each in found])))


def _adapted(plan: Plan, image: Image, scene: Scene, lights: list[Light]) -> Plan:
    """An adaptive stage runs on a periodic canvas of a standard shape, with a mask for the margin."""
    verdict, planes = plan.verdict, scene.planes()
    psf, grid, is_estimated = trimmed(verdict.normalised_psf), verdict.grid, verdict.is_estimated
    core, widest = trimmed(psf, 1e-3), psf if grid is None else grid.envelope()
    is_counts = scene.is_counts(lights)
    # Under a sharp PSF, a lone bright pixel of a picture may well be a star.
    finds_spikes, is_picture = (
        is_counts or bool((psf if grid is None else grid.psfs).max() < 0.2),
        not is_counts,
    )
    is_colour, blacks = is_picture and len(planes) == 3, [light.black for light in lights]
    blacks = [min(blacks)] * 3 if is_colour else blacks
    planes = [plane.lowered(black) for plane, black in zip(planes, blacks, strict=True)]

    def survey(colours: list[Plane]) -> Survey | None:
        is_sparse = scene.block.weight is not None and np.mean(scene.block.weight > 0) < _LEAST_SEEN
        # Frames that pin their PSFs merge into a cleaner picture than the network makes use of.
        return None if is_sparse or image.shortfall is not None else surveyed(colours)

    def measure(plane: Plane, light: Light) -> Measurements:
        window = tuple(max(_SAMPLE[psf.ndim], 4 * side) for side in core.shape)
        whole = plane.without_lamps()
        sample = whole.cut(place := whole.places(window, 1)[0])
        measured = (sample.without_spikes(core) if finds_spikes else sample).measure(
            core,
            light,
            is_estimated=is_estimated,
            is_counts=is_counts,
            grid=grid and grid.seen_from(scene.block.cut(place).corner),
        )
        shortfall = min(verdict.shortfall, _WARIEST) + 0.05
        return dataclasses.replace(measured, shortfall=shortfall, survey=survey([plane]))

    measured = list(map(measure, planes, map(Light.lowered, lights, blacks)))
    pooled, sharing = Measurements.pooled(measured), min(light.sharing for light in lights)
    if is_counts and plan.beam is None and sharing > _RESAMPLED and scene.noise is None:
        std = _FINEST * math.sqrt((sharing**2 - 1) / (4 * math.pi)) if psf.ndim > 1 else 0.0
        plan = plan._replace(beam=(0.0, std, std)[-psf.ndim :])
    overlap = _with_beam(overlap_by_ringing(core, pooled) if is_picture else overlap_by_reach(widest), plan)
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
        noise=math.sqrt(np.mean([_scatter(each) ** 2 for each in measured])),
        channels=tuple(
            Channel(scene.check(light, psf, black), each, black)
            for light, each, black in zip(lights, measured, blacks, strict=True)
        ),
        colours=dataclasses.replace(pooled, survey=survey(planes)) if is_colour else None,
        finds_spikes=finds_spikes,
    )


def _scatter(measured: Measurements) -> float:
    """That of one pixel, which is less than the noise that the fit heeds if neighbours share it."""
    return measured.noise / (
        measured.light.sharing if measured.is_counts and not measured.noise_is_given else 1
    )


def _standard_tiles(frame: Shape, support: Shape, overlap: Shape, *, wraps: bool) -> tuple[Tiling, Shape]:
    room = tuple(max(k, min(_USUAL_PSF[len(support)], n)) for k, n in zip(support, frame, strict=True))
    tiling = Tiling.of(frame, room, overlap, wraps=wraps)
    return tiling, tuple(standard_side(n + k - 1) for n, k in zip(tiling.window, room, strict=True))
