"""Restoring a measurement: stars, dyes, spectra and volumes, under the noise of counted photons.

Its prior measures in standard deviations of the noise, so the same numbers suit any units and exposure.
"""

import dataclasses
import functools
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from jaxbid.inference.method import Method, Update
from jaxbid.inference.solvers.projected import Scaled
from jaxbid.measure.photons import Light
from jaxbid.measure.plane import NO_CLIPPING, Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise import CountNoise, PhotonTransfer
from jaxbid.model.priors.emission import Corrections, Flat, NoMoats, Significance
from jaxbid.presets.stage import Stage

FILE = "counts.npz"
# Before its corrections: the prior's strength over the pull of the noise on one sample of the scene, the
# response that counts as flat, and the cost past which one counts as a feature.
_STRENGTH, _FLAT, _FEATURE = 0.55, 0.3, 0.6
# How firmly moats are filled, and beside how high a peak. More firmly also flattens faint skirts.
_FILLING, _PEAK = 0.2, 3.0
# The errors of a given PSF and of an estimated one. More rings less, but sharpens bright sources less.
_PSF_ERROR, _ESTIMATE_ERROR = 0.01, 0.1
_SWEEPS, _SETTLING, _STEPS = 24, 2, 5
# Light below this share of the brightest is rounding.
_FAINTEST = 1e-7


class Weights(NamedTuple):
    """Those of the prior's corrections. `clues` has a row for each number that describes the whole image."""

    clues: Any
    first: Any
    second: Any
    last: Any


@functools.cache
def shipped(axes: int) -> Weights:
    """Signals have their own."""
    with (resources.files("jaxbid.presets") / FILE).open("rb") as stream:
        return Weights(**{name: both[int(axes > 1)] for name, both in np.load(stream).items()})


def clues(measured: Measurements) -> np.ndarray:
    """Each is about 1 in size."""
    light, noise = measured.light, measured.light.noise
    sizes = (light.ground - light.black, light.median - light.ground, measured.detail, light.shot)
    values = (
        *(1, measured.axes == 1, measured.axes == 3, 2 * light.lit - 1),
        np.log(measured.psf_norm) / measured.axes * 3 + 2.5,
        np.log(measured.psf_width / measured.axes**0.5 + 0.3) * 2 - 1.5,
        np.log(measured.determined + 3e-3) + 2.5,
        np.log(light.sharing) * 1.5,
        np.log1p(light.peakedness) / 1.5 - 1.5,
        *(np.arcsinh(each / noise) / 2 - 0.7 for each in sizes),
    )
    return np.clip(np.array(values, np.float32), -3, 3)


def photon_counts(measured: Measurements, weights: Weights | None = None) -> Stage:
    """Photon noise, a background, and light that is not negative."""
    ground, noise, shot = measured.light.ground, measured.light.noise, measured.light.shot
    transfer, weights = PhotonTransfer(ground, noise, shot), weights or shipped(measured.axes)
    # A wide PSF averages the noise, which then needs less holding back.
    strength = _STRENGTH * min(measured.psf_norm, 0.4)
    corrections = Corrections(clues(measured) @ weights.clues, *weights[1:])
    priors = (
        Significance(
            filters="gradient hessian identity",
            strength=strength,
            transfer=transfer,
            floor=_FLAT,
            tail=_FEATURE / strength,
            corrections=corrections,
        ),
        # In signed data a dip may be a source.
        NoMoats(_FILLING * (0.1 if measured.light.is_signed else 1), transfer, _PEAK),
    )
    counting = CountNoise(
        transfer=PhotonTransfer(ground, measured.noise, 0.0) if measured.noise_is_given else transfer,
        psf_error=_ESTIMATE_ERROR if measured.psf_is_estimated else _PSF_ERROR,
        reach=min(max(measured.psf_width, 3), 5),
        clip_level=measured.clip_level,
    )
    stage = _stage(priors, counting, Scaled(_STEPS, ground=ground, floor=5 * noise), _SWEEPS)
    # Momentum can throw a pixel beside a bright star far down, so the last sweeps settle without it.
    factors = np.float32(np.arange(_SWEEPS) < _SWEEPS - _SETTLING)
    anneal = {f"method.image.solver.{name}": factors for name in ("momentum", "overshoot")}
    return dataclasses.replace(stage, method=dataclasses.replace(stage.method, anneal=anneal))


def richardson_lucy_stage(iterations: int) -> Stage:
    """Without a prior or momentum, a step on De Pierro's bound of Poisson's likelihood is theirs."""
    if iterations < 1:
        raise ValueError(f"iterations must be at least 1, but is {iterations}.")
    noise = CountNoise(
        transfer=PhotonTransfer(0.0, _FAINTEST**0.5, 1.0), psf_error=0.0, reach=1.0, clip_level=NO_CLIPPING
    )
    stage = _stage(Flat(), noise, Scaled(1, floor=_FAINTEST, momentum=0.0, overshoot=0.0), iterations)
    # The measured noise changes no step, and is what the result reports.
    return dataclasses.replace(
        stage, method=dataclasses.replace(stage.method, start="flat"), measured=("noise",)
    )


def closest_fit(light: Light, clip_level: float, sweeps: int) -> Stage:
    """The light, however rough, that explains the data best. What it leaves is the fault of the PSF."""
    transfer = PhotonTransfer(light.ground, light.noise, light.shot)
    noise = CountNoise(transfer=transfer, psf_error=_PSF_ERROR, reach=3.0, clip_level=clip_level)
    return _stage(
        Flat(),
        noise,
        Scaled(_STEPS, ground=light.ground, floor=3 * light.noise, momentum=0.99, overshoot=0.0),
        sweeps,
    )


def _stage(priors: Any, noise: CountNoise, solver: Scaled, sweeps: int) -> Stage:
    method = Method(
        Update("point", solver), sweep=("image", "bounds"), iterations=sweeps, tolerance=0.0, record=False
    )
    return Stage(Model(priors, PSF(), noise, constraints="nonnegative"), method, keeps_psf=True)
