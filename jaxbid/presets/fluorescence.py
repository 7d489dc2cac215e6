"""Photon counts, from a scene that is dark wherever nothing shines."""

import dataclasses

from jaxbid.inference.methods.method import Method, Repeat, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise.poisson import PoissonNoise
from jaxbid.model.priors.anchor import Anchor
from jaxbid.model.priors.catalogue import TV
from jaxbid.presets.default import auto, error_bars
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Adaptive, Stage


def fluorescence() -> Preset:
    """The PSF is found as the default finds it."""
    default = auto()
    stages = (*default.stages[:-1], Adaptive(photon_counts, spread=error_bars))
    return dataclasses.replace(default, stages=stages, zero="zero")


def photon_counts(measured: Measurements) -> Stage:
    """The gain is such that a pixel of the mean brightness has the measured noise."""
    level, ratio = max(measured.level, measured.noise), measured.noise / measured.detail
    priors = (
        TV(0.5 / measured.detail, floor=0.015 * measured.detail),
        Anchor(0.5, floor=0.02 + measured.noise),
    )
    noise = PoissonNoise(level / measured.noise**2, background=0.01 * level)
    solver = ADMM(1, stiffness=ratio**2, data_stiffness=0.05, constraint_stiffness=max(3e-4, ratio**2))
    sweep = Repeat(10, "bounds:image", "image"), "bounds:noise"
    method = Method(Update("point", solver), sweep=sweep, iterations=12, tolerance=1e-3, record=False)
    return Stage(Model(priors, PSF(), noise, constraints="nonnegative"), method, keeps_psf=True)
