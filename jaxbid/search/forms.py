"""PSFs with a formula, fitted to an image's spectrum."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbid.annotations import Pixels
from jaxbid.measure.kernels import bright, likeness, second_moments
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.model.psf.forms import AbstractForm, DiscPSF, GaussianPSF, Moments
from jaxbid.operators.space import Shape

# A kind is fitted only if its correlation with the free estimate is at least this. Less costs more time.
_LIKENESS = 0.7
# The sizes at which a fit begins, over that of the estimate's core. A volume's estimate is a point in a haze,
# whose core is far too small.
_SIZES, _VOLUME_SIZES = (0.8, 1.0, 1.25), (0.8, 1.0, 1.25, 1.6, 2.0, 2.5, 3.2)
# Neighbouring radii in the scan for a disc differ by this factor. A larger one may step over its rings.
_SCAN = 1.1
# The least radius of a defocus that is looked for by its rings.
LEAST_DISC = 2.0
# The scan for a Gaussian begins at this standard deviation, all but a point, and has this many steps.
_POINT, _WIDTHS = 0.3, 14
# The scene's own grain passes for a slightly oval blur, so an oval must shrink the misfit by this factor.
_OVAL = 0.85


class _FormFit(NamedTuple):
    misfit: float
    size: float
    psf: Pixels


def fitted_forms(
    kinds: Sequence[type[AbstractForm]], estimate: Pixels, spectrum: PowerSpectrum
) -> list[Pixels]:
    """The best member of each kind that looks like the estimate, the best fit first."""
    moments = second_moments(bright(estimate, 0.1))
    # The scene's own grain makes the estimate of a round blur somewhat oval.
    is_round = np.ptp(np.log(np.diag(moments))) < 1
    rounded = np.mean(np.diag(moments)) * np.eye(estimate.ndim) if is_round else moments

    def member(kind: type[AbstractForm], moments: Moments) -> Callable[[float], Pixels]:
        return lambda size: _rendered(kind.matching(moments * size**2), estimate.shape)

    sizes = _VOLUME_SIZES if estimate.ndim == 3 else _SIZES
    fits = [
        _refined(member(kind, moments if kind.axes else rounded), spectrum, sizes, 0.11)
        for kind in kinds
        if kind.axes in (None, estimate.ndim) and likeness(estimate, member(kind, moments)(1.0)) >= _LIKENESS
    ]
    return [fit.psf for fit in sorted(fits, key=lambda fit: fit.misfit)]


def scanned_disc(support: Shape, least: float, spectrum: PowerSpectrum) -> Pixels:
    """The rings in the spectrum give a defocus away even where no estimate looks round."""
    radii = np.exp(np.arange(np.log(least), np.log(max(max(support) / 2 - 1, 1.01 * least)), np.log(_SCAN)))
    return _refined(lambda radius: _rendered(DiscPSF(radius), support), spectrum, radii.tolist(), 0.04).psf


def smooth_form(support: Shape, spectrum: PowerSpectrum) -> Pixels:
    """The Gaussian or the disc that explains the spectrum best. It needs no estimate to begin from."""
    forms = _scanned_gaussian(support, spectrum), scanned_disc(support, LEAST_DISC, spectrum)
    return min(forms, key=spectrum.misfit)


def _scanned_gaussian(support: Shape, spectrum: PowerSpectrum) -> Pixels:
    """A round one first, which is then stretched along each axis in turn."""
    scan = np.geomspace(_POINT, max(max(support) / 4, _POINT), _WIDTHS).tolist()

    def stretched(widths: Pixels, axes: Bool[np.ndarray, " axes"]) -> tuple[_FormFit, Pixels]:
        def member(width: float) -> Pixels:
            return _rendered(GaussianPSF(np.where(axes, width, widths)), support)

        fit = _refined(member, spectrum, scan, 0.11)
        return fit, np.where(axes, fit.size, widths)

    rounded, widths = stretched(np.ones(len(support)), np.ones(len(support), bool))
    best = oval = rounded
    # The first axis was fitted beside a wrong width of the others, so a true oval gets a second round.
    for _ in range(2):
        for axis in np.eye(len(support), dtype=bool):
            oval, widths = stretched(widths, axis)
        if oval.misfit >= _OVAL * rounded.misfit:
            break
        best = oval
    return best.psf


def _refined(
    member: Callable[[float], Pixels], spectrum: PowerSpectrum, sizes: Sequence[float], step: float
) -> _FormFit:
    """The least misfit: among `sizes`, then by halving a relative `step` down to a percent."""
    fits = {size: spectrum.fit(member(size)) for size in sizes}
    while True:
        best, near = min(fits.items(), key=lambda each: each[1].misfit)
        if step <= 0.01:
            return _FormFit(near.misfit, best, member(best))
        fits |= {size: spectrum.fit(member(size), near) for size in (best * (1 + step), best / (1 + step))}
        step /= 2


def _rendered(form: AbstractForm, support: Shape) -> Pixels:
    return np.asarray(form.render(tuple(min(form.extent(), side) for side in support)))
