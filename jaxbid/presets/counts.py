"""Restoring a measurement: stars, dyes, spectra and volumes, under the noise of counted photons.

Its prior measures in standard deviations of the noise, so the same numbers suit any units and exposure.
"""

import dataclasses
import functools
from importlib import resources
from typing import Any

import numpy as np

from jaxbid.inference.method import Method, Update
from jaxbid.inference.solvers.projected import Scaled
from jaxbid.measure.photons import Light
from jaxbid.measure.plane import NO_CLIPPING, Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.learned.sources import SWEEPS, LearnedSources, SourceNetwork
from jaxbid.model.noise import AbstractNoise, CountNoise, GaussianNoise, PhotonTransfer
from jaxbid.model.numbers import named_leaves, replace_leaves
from jaxbid.model.priors.emission import Flat
from jaxbid.presets.stage import Stage

FILE = "counts.npz"
# The error of a given PSF.
_PSF_ERROR = 0.01
# The steps on the data in one sweep.
_STEPS = 10
# Light below this share of the brightest is rounding.
_FAINTEST = 1e-7


@functools.cache
def shipped() -> SourceNetwork:
    with (resources.files("jaxbid.presets") / FILE).open("rb") as stream:
        arrays, blank = np.load(stream), SourceNetwork()
        return replace_leaves(blank, {name: np.float32(arrays[name]) for name in named_leaves(blank)})


def photon_counts(measured: Measurements) -> Stage:
    """Photon noise, a background, and light that is not negative."""
    light = measured.light
    if measured.noise_is_given:
        light = light._replace(noise=measured.noise, shot=0.0, sharing=1.0)
    return counting(shipped(), light, measured.clip_level, measured.psf_is_estimated)


def counting(network: SourceNetwork, light: Light, clip_level: Any, psf_is_estimated: Any) -> Stage:
    """Accelerated steps of Richardson-Lucy, between which the network proposes the scene."""
    transfer = PhotonTransfer(light.ground, light.noise, light.shot)
    prior = LearnedSources(network, transfer, light.sharing, 1.0 * psf_is_estimated, 1.0 * light.is_signed)
    solver = Scaled(_STEPS, ground=light.ground, floor=5 * light.noise, momentum=0.95, overshoot=0.4)
    stage = _stage(prior, GaussianNoise(1.0, clip_level=clip_level), solver, SWEEPS)
    method = dataclasses.replace(stage.method, sweep=("bounds", "adopt", "image"))
    return dataclasses.replace(stage, method=method)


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


def _stage(priors: Any, noise: AbstractNoise, solver: Scaled, sweeps: int) -> Stage:
    method = Method(
        Update("point", solver), sweep=("image", "bounds"), iterations=sweeps, tolerance=0.0, record=False
    )
    return Stage(Model(priors, PSF(), noise, constraints="nonnegative"), method, keeps_psf=True)
