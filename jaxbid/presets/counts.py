"""Restoring counts: stars, dyes, and whatever else shines on a dark ground.

Its priors measure in standard deviations of the noise, so the same numbers suit any units and exposure.
"""

from jaxbid.inference.method import Method, Update
from jaxbid.inference.solvers.projected import Scaled
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise import CountNoise, PhotonTransfer
from jaxbid.model.priors.emission import NoMoats, Significance
from jaxbid.presets.stage import Stage

# The priors' strength, over the pull of the noise on one sample of the scene. More is smoother.
_STRENGTH = 0.55
# A response below this counts as flat. Less is crisper, but converges more slowly.
_FLAT = 0.3
# The cost past which a response counts as a feature. Less gives crisper points, and more smoother shading.
_FEATURE = 0.6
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
    # A wide PSF averages the noise, which then needs less holding back.
    strength = _STRENGTH * min(measured.psf_norm, 0.4)
    shared = {"strength": strength, "transfer": transfer, "floor": _FLAT, "tail": _FEATURE / strength}
    priors = (
        Significance(filters="gradient", **shared),
        Significance(filters="hessian", **shared),
        NoMoats(_FILLING, transfer, _PEAK),
    )
    counting = CountNoise(
        transfer=PhotonTransfer(ground, measured.noise, 0.0) if measured.noise_is_given else transfer,
        psf_error=_ESTIMATE_ERROR if measured.psf_is_estimated else _PSF_ERROR,
        reach=min(max(measured.psf_width, 3), 5),
        clip_level=measured.clip_level,
    )
    solver = Scaled(4, ground=ground, floor=5 * noise)
    method = Method(
        Update("point", solver), sweep=("image", "bounds"), iterations=_SWEEPS, tolerance=0.0, record=False
    )
    return Stage(Model(priors, PSF(), counting, constraints="nonnegative"), method, keeps_psf=True)
