"""Finding an unknown PSF: its support, its kind, and whether it can be trusted."""

import numpy as np

from jaxbid.inference.posterior import Status
from jaxbid.measure.kernels import centred, likeness, touches_edge
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.model.declaration import PSF
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Adaptive
from jaxbid.restore.estimator import Estimator, Finding
from jaxbid.restore.growth import Growth, standard_support
from jaxbid.restore.orientation import is_credible, orientation_evidence
from jaxbid.restore.request import Request
from jaxbid.restore.rivals import Candidate, best_form, is_sharp

# Less evidence than this leaves it open which way round a PSF is.
_CLEAR_DIRECTION = 0.01


def first_support(request: Request, estimator: Estimator) -> Shape:
    frame, first = estimator.plane.values.shape, estimator.stages[0]
    if request.psf_size is not None:
        return request.psf_size
    if isinstance(first, Adaptive):
        if max(frame) < 16:
            raise ValueError(f"An image of shape {frame} is too small to find a PSF from; give the PSF.")
        # A support that is large against the image fills with haze, so a small image starts with less.
        return tuple(
            min(k, max(n // 8 | 1, 11)) for k, n in zip(standard_support(frame, 0), frame, strict=True)
        )
    declared = first.model.psf
    if not isinstance(declared, PSF) or declared.size is None:
        return first.model.psf_shape(frame)
    return tuple(min(k, n // 2 | 1) for k, n in zip(declared.shape(frame), frame, strict=True))


def find_psf(request: Request, estimator: Estimator) -> Finding:
    support, holed = first_support(request, estimator), estimator.plane.with_holes()
    if not np.nanmax(holed, initial=-np.inf) > np.nanmin(holed, initial=np.inf):
        return _unblurred(support, "The image is constant, so it was left as it is.")
    first = estimator.stages[0]
    if not isinstance(first, Adaptive):
        return estimator.estimate(support)
    if request.psf_size is not None or _is_featureless(estimator, support):
        finding = estimator.estimate(support)
    else:
        growth = Growth(estimator, first, support)
        finding = estimator.estimate(support)
        if finding.status.ok:
            if (defocus := growth.wide_form(finding.psf)) is not None:
                return Finding(defocus, finding.status)
            finding = growth.grown(finding)
    return _judged(finding, first, estimator) if finding.status.ok and first.forms else finding


def _is_featureless(estimator: Estimator, support: Shape) -> bool:
    facts = estimator.window(support).facts()
    # Noise alone gives a contrast of a quarter of its standard deviation, in two axes.
    return facts.contrast < facts.noise / 2


def _judged(finding: Finding, stage: Adaptive, estimator: Estimator) -> Finding:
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
    best = best_form(stage.forms, best, spectrum)
    if best.form is not None and stage.reshape is not None:
        psf = estimator.refine(stage.reshape, support, best.psf)
        best = best.against(Candidate(spectrum.misfit(psf), centred(psf)), spectrum)
    if best.misfit > spectrum.unblurred_misfit:
        note = "No PSF was found that explains the image better than no blur, so it was left as it is."
        return _unblurred(support, note)._replace(status=Status.UNRELIABLE)
    direction = _direction(best, spectrum)
    if direction < 0:
        best = best._replace(psf=centred(np.flip(best.psf)))
    doubts = {
        "The PSF reaches the edge of its support, so the blur may be larger; try a larger PSF size.": (
            best.form is None and touches_edge(best.psf)
        ),
        "The image has too little structure above its noise to find a PSF from.": (
            _is_featureless(estimator, support)
        ),
        "The PSF explains little of what is in the image, and may be wrong.": (
            best.form is None and not is_credible(best.psf, spectrum)
        ),
        "The image has too few clear edges to tell in which direction the blur went.": (
            direction < _CLEAR_DIRECTION
        ),
    }
    notes = tuple(doubt for doubt, holds in doubts.items() if holds)
    return Finding(best.psf, Status.UNRELIABLE if notes else finding.status, notes)


def _direction(best: Candidate, spectrum: PowerSpectrum) -> float:
    """The evidence that a lopsided PSF is the right way round. One that fits very well is not questioned."""
    is_plain = best.form is not None or best.misfit < 0.3 * spectrum.unblurred_misfit
    if is_plain or likeness(best.psf, np.flip(best.psf)) > 0.85:
        return np.inf
    return orientation_evidence(best.psf, spectrum)


def _unblurred(support: Shape, note: str) -> Finding:
    return Finding(np.ones((1,) * len(support)), Status.ALREADY_SHARP, (note,), leaves_as_is=True)
