"""Settling the PSF and the tone curve: by the recipe's search, by declared stages, or as they were given."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxbid.inference.fitting import fit_levels
from jaxbid.inference.posterior import Status
from jaxbid.measure.kernels import bright, resized, trimmed
from jaxbid.measure.pixels import Window
from jaxbid.measure.plane import Plane
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.declaration import PSF
from jaxbid.operators.space import Shape
from jaxbid.presets.padding import padded_inputs
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Stage
from jaxbid.presets.staging import unknown_psf, with_measurements, with_model, with_noise
from jaxbid.restore.request import Request
from jaxbid.restore.scene import Scene, Scenes
from jaxbid.runtime.progress import Report
from jaxbid.search.contest import Candidate, Contest, Origin
from jaxbid.search.estimator import Estimator, prepared, window_shape
from jaxbid.search.judging.judge import forecasts
from jaxbid.search.proposing.forms import smooth_form
from jaxbid.search.ranking import Finalist, distinct
from jaxbid.search.search import EFFORTS, Search, first_support, standard_support
from jaxbid.search.turning.patches import View
from jaxbid.search.turning.proposing import turned
from jaxbid.search.verdict import Verdict, chosen, reviewed

# A picture that is smaller than this along any axis is taken at its word on its tone curve.
_LEAST_TO_QUESTION = 128


class HeadStart(NamedTuple):
    """What the caller begins on the cores that a search leaves idle.

    Attributes:
        prepare: Called once the first estimate is under way.
        foresee: Shown the verdict that will be returned, unless a turn of the camera is found.
    """

    prepare: Callable[[], None] = lambda: None
    foresee: Callable[[Verdict], None] = lambda likely: None


def find(
    request: Request, scenes: Scenes, report: Report, *, may_turn: bool = True, early: HeadStart | None = None
) -> Verdict:
    if request.psf is not None:
        return Verdict(
            request.psf, _curve_for_known_psf(request, scenes), Status.CONVERGED, grid=request.grid
        )
    if request.region is not None:
        within = request.within_region()
        return find(within, Scenes(within), report, may_turn=False)._replace(posterior=None)
    stages = [stage for stage in request.preset.stages if not stage.keeps_psf]
    if not stages:
        raise ValueError("This model cannot estimate a PSF; give one.")
    scene, steps, found = scenes.under(request.likeliest_curve), itertools.count(1), None
    holed = scene.plane(None).with_holes()
    support = _starting_support(request, stages[0], holed.shape)
    if not np.nanmax(holed, initial=-np.inf) > np.nanmin(holed, initial=np.inf):
        note = "The image is constant, so it was left as it is."
        return Verdict.unchanged(holed.ndim, scene.units.curve, Status.ALREADY_SHARP, note)

    def step(what: str) -> None:
        """It is not known how many steps will follow, so the share that is done only ever nears 1."""
        report(1 - 0.75 ** next(steps), what)

    for stage in stages:
        if isinstance(stage, Recipe):
            head_start = early if early and stage is stages[-1] else HeadStart()
            found = _searched(request, scenes, stage, support, step, may_turn, head_start)
            support = found.psf.shape
        elif isinstance(stage, Stage):
            if found is not None and found.curve != scene.units.curve:
                scene = scenes.under(found.curve)
            found = _fitted(request, scene, stage, support, found, step)
        assert found is not None
        if not found.restores:
            break
    assert found is not None
    is_unjudged = found.gain is None and found.restores
    return _judged(request, scenes, found) if request.preset.judged and is_unjudged else found


def _starting_support(request: Request, first: object, frame: Shape) -> Shape:
    if request.psf_size is not None:
        return request.psf_size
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


def _planes(request: Request, scenes: Scenes) -> dict[ToneCurve, Plane]:
    return {curve: scenes.under(curve).plane(None).without_lamps() for curve in request.curves}


def _searched(
    request: Request,
    scenes: Scenes,
    recipe: Recipe,
    support: Shape,
    step: Callable[[str], None],
    may_turn: bool,
    head_start: HeadStart,
) -> Verdict:
    planes, curve = _planes(request, scenes), request.likeliest_curve
    estimator = Estimator(recipe, planes[curve].values.shape, request.spacing)
    if not planes[curve].has_spectrum(support):
        note = "The image is too small to check a PSF on, so it was left as it is."
        return Verdict.unchanged(len(support), curve, Status.UNRELIABLE, note)
    step("finding the PSF")
    is_open = request.psf_size is None and recipe.psf.size is None and recipe.psf.start is None
    search = Search(planes, request.curves, estimator, forecasts, step, EFFORTS[recipe.effort])
    best = search.run(support, may_widen=is_open and recipe.is_free, meanwhile=head_start.prepare)
    if best is None:
        return Verdict.unchanged(len(support), curve, Status.DIVERGED, "The search for a PSF diverged.")
    uniform = [Finalist(each) for each in (best, *search.runners_up())]

    def verdict_on(ranked: list[Finalist]) -> Verdict:
        found = chosen(distinct(ranked), curve, request.candidate)
        picked = found.finalists[request.candidate - 1]
        return (
            found._replace(doubt=search.doubt(picked.standing)) if request.uncertainty and picked else found
        )

    if not (may_turn and recipe.is_free and request.boundary == "unknown" and request.spacing is None):
        return verdict_on(uniform)
    # A turn would add a finalist, so which is the second is not known yet.
    likely = verdict_on(uniform) if request.candidate == 1 else None
    if likely:
        head_start.foresee(likely)
    turn = turned(search, _view(request, scenes, planes), best)
    return verdict_on([turn, *uniform]) if turn else likely or verdict_on(uniform)


def _view(request: Request, scenes: Scenes, planes: dict[ToneCurve, Plane]) -> View:
    """Of the whole frame, of which `scenes` and their `planes` may be only a part."""

    @functools.cache
    def reader(curve: ToneCurve) -> Callable[[Window], Plane]:
        if scenes.block.values.shape[1:] == request.frame:
            return prepared(planes[curve]).cut
        scene, mean = scenes.under(curve), float(planes[curve].values.mean()) - planes[curve].black
        return lambda window: prepared(
            scene.elsewhere(request.read(window)).plane(None).without_lamps(), mean
        )

    return View(request.frame, lambda window, curve: reader(curve)(window))


def _fitted(
    request: Request,
    scene: Scene,
    stage: Stage,
    support: Shape,
    before: Verdict | None,
    step: Callable[[str], None],
) -> Verdict:
    """On the mean of the channels."""
    plane, is_last = scene.plane(None), stage is request.preset.stages[-1]
    start = before and before.psf
    if start is None and "start" in stage.measured and plane.has_spectrum(support):
        start = smooth_form(support, prepared(plane.without_lamps()).spectrum(support))
    ready = request.applied(stage, unknown_psf(stage.model.psf, support, start))
    ready = ready if scene.is_whole else with_model(ready, boundary="unknown")
    ready = with_noise(ready, plane.noise) if plane.noise is not None and is_last else ready
    ready = with_measurements(ready, plane.measure(start)) if stage.measured else ready
    posterior = None
    for posterior in fit_levels(padded_inputs(ready, plane.values, plane.weight, None)):
        jax.block_until_ready(posterior.status)
        step("finding the PSF")
    assert posterior is not None
    restores = is_last and scene.is_whole and len(scene.block.values) == 1 and scene.units.curve.is_linear
    psf, status = np.asarray(posterior.psf.mean), Status(int(posterior.status))
    return Verdict(psf, scene.units.curve, status, posterior=posterior if restores else None)


def _judged(request: Request, scenes: Scenes, found: Verdict) -> Verdict:
    """The judge's word on a PSF that declared stages found, beside the form that the spectrum suggests."""
    plane, curve = _planes(request, scenes)[found.curve], found.curve
    support = standard_support(plane.values.shape, max(trimmed(bright(found.psf, 0.02), 1e-3).shape))
    place, psf = plane.places(window_shape(support), 1)[0], resized(np.maximum(found.psf, 0), support)
    if not (plane.has_spectrum(support) and psf.any()):
        return found._replace(status=Status.UNRELIABLE, notes=(*found.notes, "The PSF could not be checked."))
    contest = Contest({curve: plane}, {curve: 1.0}, place, support, forecasts)
    # Under one origin, so that the judge compares the PSFs and not where they came from.
    for each in (psf / psf.sum(), smooth_form(support, contest.sample(curve).power_spectrum)):
        contest.entries += contest.tried(Candidate(each, curve, Origin.ESTIMATE))
    return reviewed(found, *(each.forecast for each in contest.standings(ranked=False)))


def _curve_for_known_psf(request: Request, scenes: Scenes) -> ToneCurve:
    """Few files keep to the curve that they claim, so the judge is asked."""
    assert request.psf is not None
    frame, psf = scenes.block.values.shape[1:], trimmed(np.maximum(request.psf, 0), 1e-3)
    support = standard_support(frame, max(psf.shape))
    if len(request.curves) == 1 or min(frame) < _LEAST_TO_QUESTION or np.any(np.greater(psf.shape, support)):
        return request.likeliest_curve
    planes = _planes(request, scenes)
    place = planes[request.likeliest_curve].places(window_shape(support), 1)[0]
    if request.grid is not None:
        psf = resized(np.maximum(request.grid.seen_from(scenes.block.corner).within(place), 0), support)
    contest = Contest(planes, request.curves, place, support, forecasts)
    for curve in request.curves:
        contest.entries += contest.tried(Candidate(psf / psf.sum(), curve, Origin.ESTIMATE, 1))
    return contest.standings()[0].candidate.curve
