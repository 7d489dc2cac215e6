"""Choosing among kinds of PSF by their evidence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbid.measure.kernels import bright, likeness, second_moments
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.model.psf.forms import AbstractForm, Moments
from jaxbid.restore.orientation import orientation_evidence
from jaxbid.restore.request import Pixels

# A PSF no wider than a Gaussian of this standard deviation is what a lens leaves in a well-focused picture.
_SHARP = 1.0
# This much evidence of which way round a PSF is does not come from a sharp scene.
_DIRECTED = 0.05
# A free PSF has many more parameters than a form, and must beat its misfit by this much, or by this
# share of the misfit of no blur.
_MARGIN, _RELATIVE_MARGIN = 0.008, 0.03
# A form is tried only if its correlation with the free estimate is at least this.
_LIKENESS = 0.75


class Candidate(NamedTuple):
    """A PSF, its misfit to the image's spectrum, and its form if it has one."""

    misfit: float
    psf: Pixels
    form: AbstractForm | None = None

    def against(self, other: "Candidate", spectrum: PowerSpectrum) -> "Candidate":
        # Heavy noise leaves little of the spectrum to explain, and so shrinks every difference.
        margin = min(_MARGIN, _RELATIVE_MARGIN * spectrum.unblurred_misfit)
        return min(self, other, key=lambda each: each.misfit + margin * (each.form is None))


def is_sharp(psf: Pixels, spectrum: PowerSpectrum) -> bool:
    """Whether an estimate is a point in a haze. That is what a sharp scene's own shading is taken for."""
    if _width(psf, 0.05) <= _SHARP:
        return True
    misfit, unblurred = spectrum.misfit(psf), spectrum.unblurred_misfit
    is_faint = _width(psf, 0.2) <= _SHARP and unblurred < max(2.5 * misfit, misfit + 0.04)
    # The faint tail of a real shake has a direction, and the grain of wood or fur has none.
    return is_faint and orientation_evidence(psf, spectrum) < _DIRECTED


def best_form(kinds: Sequence[type[AbstractForm]], estimate: Candidate, spectrum: PowerSpectrum) -> Candidate:
    """The best of a free estimate and of the members of each family that look like it."""
    psf = estimate.psf
    moments = second_moments(bright(psf, 0.1))
    shapes = [moments]
    if np.ptp(np.log(np.diag(moments))) < 1:
        # The scene's own grain makes the estimate of a round blur somewhat oval.
        shapes.append(np.mean(np.diag(moments)) * np.eye(psf.ndim))

    def rendered(kind: type[AbstractForm], moments: Moments) -> tuple[Pixels, AbstractForm]:
        form = kind.matching(moments)
        return np.asarray(form.render(tuple(min(form.extent(), side) for side in psf.shape))), form

    def judged(kind: type[AbstractForm], moments: Moments) -> Candidate:
        values, form = rendered(kind, moments)
        return Candidate(spectrum.misfit(values), values, form)

    searches = [
        (kind, shapes[0] if kind.axes else shapes[-1])
        for kind in kinds
        if kind.axes in (None, psf.ndim) and likeness(psf, rendered(kind, moments)[0]) >= _LIKENESS
    ]
    best = estimate
    for kind, shape in searches:
        tried = {size: judged(kind, shape * np.exp(2 * size)) for size in (-0.15, 0.05, 0.25)}
        for step in (0.1, 0.05, 0.025, 0.012):
            size = min(tried, key=lambda size: tried[size].misfit)
            # Refining gains little once the steps are small, so a form that is far behind is dropped.
            if tried[size].misfit > best.misfit + step + _MARGIN:
                break
            tried |= {near: judged(kind, shape * np.exp(2 * near)) for near in (size - step, size + step)}
        best = best.against(min(tried.values(), key=lambda each: each.misfit), spectrum)
    return best


def _width(psf: Pixels, share: float) -> float:
    """The greatest standard deviation, in any direction, of what is brighter than `share` of the peak."""
    return float(np.sqrt(np.linalg.eigvalsh(second_moments(bright(psf, share)))[-1]))
