"""Restoring counts: stars, dyes, and whatever else shines on a dark ground.

Its priors measure in standard deviations of the noise, so the same numbers suit any units and exposure.
"""

from jaxbid.inference.methods.method import Method, Update
from jaxbid.inference.solvers.scaled import Scaled
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise.counts import CountNoise, PhotonTransfer
from jaxbid.model.priors.emission import NoMoats, Significance
from jaxbid.presets.stage import Stage

# The strengths of first differences, which flatten shading, and of second ones, which soften edges.
_FIRST, _SECOND = 0.1, 0.1
# A response below `_FLAT` counts as flat, and one past `_TAIL` as a feature. A lower tail gives crisper
# edges and points, and a higher one smoother shading.
_FLAT, _TAIL = 0.3, 5.0
# How firmly moats are filled, and beside how high a peak. More firmly also flattens faint skirts.
_FILLING, _PEAK = 0.08, 3.0
# The errors of a given PSF and of an estimated one. More rings less, but sharpens bright sources less.
_PSF_ERROR, _ESTIMATE_ERROR = 0.04, 0.1
# More sweeps gather more of a wide haze, in proportionally more time.
_SWEEPS = 40


def photon_counts(measured: Measurements) -> Stage:
    """Photon noise, a background, and light that is not negative."""
    ground, noise, shot = measured.light.ground, measured.light.noise, measured.light.shot
    transfer = PhotonTransfer(ground, noise, shot)
    priors = (
        Significance("gradient", _FIRST, transfer, _FLAT, _TAIL),
        Significance("hessian", _SECOND, transfer, _FLAT, _TAIL),
        NoMoats(_FILLING, transfer, _PEAK),
    )
    counting = CountNoise(
        PhotonTransfer(ground, measured.noise, 0.0) if measured.noise_is_given else transfer,
        psf_error=_ESTIMATE_ERROR if measured.psf_is_estimated else _PSF_ERROR,
        reach=min(max(measured.psf_width, 3), 5),
        clip_level=measured.clip_level,
    )
    solver = Scaled(5, ground=ground, floor=5 * noise)
    method = Method(
        Update("point", solver), sweep=("image", "bounds"), iterations=_SWEEPS, tolerance=0.0, record=False
    )
    return Stage(Model(priors, PSF(), counting, constraints="nonnegative"), method, keeps_psf=True)
