"""Finding an unknown PSF: its support, its kind, and whether it can be trusted."""

import itertools

import numpy as np

from jaxbid.inference.posterior import Status
from jaxbid.model.declaration import PSF
from jaxbid.model.forms import AbstractForm
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Adaptive
from jaxbid.restore.estimator import Estimator, Finding
from jaxbid.restore.kernels import bright, centred, enlarged, reach, resized, second_moments, shrunk
from jaxbid.restore.request import Pixels, Request
from jaxbid.restore.rivals import Candidate, best_form, is_sharp

# By number of axes, the sides of the supports that are tried.
_SUPPORTS = {1: (31, 63, 127), 2: (31, 63, 95, 127), 3: (15, 31)}
# The factors by which an image is shrunk in search of a larger blur, and the least side for each.
_SKETCHES = {2: 280, 3: 400, 4: 800}


def first_support(request: Request, estimator: Estimator) -> Shape:
    frame, first = estimator.plane.values.shape, estimator.stages[0]
    if request.psf_size is not None:
        return request.psf_size
    if isinstance(first, Adaptive):
        if max(frame) < 16:
            raise ValueError(f"An image of shape {frame} is too small to find a PSF from; give the PSF.")
        # A support that is large against the image fills with haze, so a small image starts with less.
        return tuple(min(k, max(n // 8 | 1, 11)) for k, n in zip(_support(frame, 0), frame, strict=True))
    declared = first.model.psf
    if not isinstance(declared, PSF) or declared.size is None:
        return first.model.psf_shape(frame)
    return tuple(min(k, n // 2 | 1) for k, n in zip(declared.shape(frame), frame, strict=True))


def find_psf(request: Request, estimator: Estimator) -> Finding:
    support, holed = first_support(request, estimator), estimator.plane.with_holes()
    if not np.nanmax(holed, initial=-np.inf) > np.nanmin(holed, initial=np.inf):
        return _unblurred(support, "The image is constant, so it was left as it is.")
    finding = estimator.estimate(support)
    may_grow = request.psf_size is None and isinstance(estimator.stages[0], Adaptive)
    if finding.status.ok and may_grow and not _is_featureless(estimator, support):
        finding, is_form = _grown(finding, request, estimator)
        if is_form:
            return finding
    return _judged(finding, request, estimator) if finding.status.ok and request.preset.rivals else finding


def _support(frame: Shape, least: float) -> Shape:
    """The first standard support from this side up, within a third of the image."""
    sides = _SUPPORTS[len(frame)]
    return tuple(min(next((side for side in sides if side >= least), sides[-1]), n // 3 | 1) for n in frame)


def _grown(finding: Finding, request: Request, estimator: Estimator) -> tuple[Finding, bool]:
    """A finding on a larger support if the blur needs one, and whether it is a form, which settles it.

    An estimate whose support is too small seldom touches its edge. So the blur is sketched on copies so small
    that the same support spans more of it, and a sketch is believed if it explains its copy much better.
    """
    frame, support = estimator.plane.values.shape, finding.psf.shape
    needed: float = max(support) + _touches_edge(finding.psf)
    start, resolution, best_ratio = None, 1, 0.8
    factors = [factor for factor, least in _SKETCHES.items() if len(frame) < 3 and min(frame) >= least]
    retry = request.preset.retry
    stages = [estimator.stages[0]] if retry is None else [estimator.stages[0], retry]
    is_weak = factors and _unexplained(finding.psf, estimator) > 0.65
    if is_weak and not is_sharp(finding.psf, estimator.spectrum(support)):
        # The sketches can miss a long trail in a busy scene.
        needed = max(support) + 1
    for stage, factor in itertools.product(stages, factors):
        sketch, small = estimator.sketch(stage, support, factor)
        spectrum, scale = small.spectrum(sketch.shape), 2 * factor
        candidate = Candidate(spectrum.misfit(sketch), centred(bright(sketch, 0.02)))
        ratio = candidate.misfit / spectrum.misfit(shrunk(finding.psf, scale))
        radius = scale * np.max(reach(bright(sketch, 0.15), 0.95))
        if ratio > 0.8 or radius < 12:
            continue
        # A wide defocus leaves nothing but noise at the full size, so its form is fitted here.
        if np.linalg.eigvalsh(second_moments(bright(sketch, 0.3)))[0] > 2:
            form = best_form(
                [kind for kind in _forms(request) if kind.axes is None], candidate, spectrum
            ).form
            if form is not None:
                form = form.scaled(scale)
                return Finding(
                    np.asarray(form.render(tuple(min(form.extent(), n) for n in frame))), finding.status
                ), True
        # Faint ends are lost at this scale, so the support leaves ample room.
        needed = max(needed, 1.5 * radius + 27)
        if stage is stages[0] and ratio < best_ratio + 0.15:
            start, resolution, best_ratio = enlarged(bright(sketch, 0.1), scale), scale, ratio
    while max(larger := _support(frame, needed)) > max(finding.psf.shape):
        rivals = [
            finding,
            *(estimator.estimate(larger, first=first) for first in dict.fromkeys((None, retry))),
        ]
        rivals += (
            [] if start is None else [estimator.estimate(larger, resized(start, larger), 0.75 * resolution)]
        )
        spectrum = estimator.spectrum(larger)
        best = min((each for each in rivals if each.status.ok), key=lambda each: spectrum.misfit(each.psf))
        # A larger support has more freedom, and fits a little better even when it is not needed.
        if spectrum.misfit(best.psf) > 0.92 * spectrum.misfit(finding.psf):
            break
        finding, start, needed = best, None, max(larger) + _touches_edge(best.psf)
    return finding, False


def _is_featureless(estimator: Estimator, support: Shape) -> bool:
    facts = estimator.window(support).facts()
    # Noise alone gives a contrast of a quarter of its standard deviation, in two axes.
    return facts.contrast < facts.noise / 2


def _unexplained(psf: Pixels, estimator: Estimator) -> float:
    """An estimate's misfit, as a share of that of no blur at all."""
    spectrum = estimator.spectrum(psf.shape)
    return spectrum.misfit(psf) / spectrum.misfit(np.ones((1,) * psf.ndim))


def _forms(request: Request) -> list[type[AbstractForm]]:
    return [kind for kind in request.preset.rivals if not isinstance(kind, Adaptive)]


def _judged(finding: Finding, request: Request, estimator: Estimator) -> Finding:
    """The best of an estimate and its rivals, with any doubts about it."""
    support = finding.psf.shape
    spectrum = estimator.spectrum(support)
    if spectrum.is_empty:
        return finding._replace(
            status=Status.UNRELIABLE, notes=("The image is too small to check the PSF on.",)
        )
    best = Candidate(spectrum.misfit(finding.psf), centred(finding.psf))
    if is_sharp(best.psf, spectrum):
        return _unblurred(support, "No blur was found, so the image was left as it is.")
    best = best_form(_forms(request), best, spectrum)
    for stage in request.preset.rivals if best.form is not None else ():
        if isinstance(stage, Adaptive):
            psf = estimator.refine(stage, support, best.psf)
            best = best.against(Candidate(spectrum.misfit(psf), centred(psf)))
    doubts = {
        "The PSF reaches the edge of its support, so the blur may be larger; try a larger PSF size.": (
            best.form is None and _touches_edge(best.psf)
        ),
        "The image has too little structure above its noise to find a PSF from.": (
            _is_featureless(estimator, support)
        ),
        "The PSF explains the image's spectrum no better than no blur does.": (
            best.misfit > spectrum.misfit(np.ones((1,) * len(support)))
        ),
    }
    notes = tuple(doubt for doubt, holds in doubts.items() if holds)
    return Finding(best.psf, Status.UNRELIABLE if notes else finding.status, notes)


def _unblurred(support: Shape, note: str) -> Finding:
    return Finding(np.ones((1,) * len(support)), Status.ALREADY_SHARP, (note,))


def _touches_edge(psf: Pixels) -> bool:
    inner = psf[tuple(slice(1, -1) if side > 2 else slice(None) for side in psf.shape)]
    return bool(inner.sum() < 0.98 * psf.sum())
