"""Photon counts, from a scene that is dark wherever nothing shines."""

import dataclasses

from jaxbid.inference.methods.method import Method, Repeat, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise.poisson import PoissonNoise
from jaxbid.model.priors.anchor import Anchor
from jaxbid.model.priors.catalogue import TV
from jaxbid.presets.default import auto, error_bars
from jaxbid.presets.preset import Adaptive, Facts, Preset, Stage


def fluorescence() -> Preset:
    """The PSF is found as the default finds it."""
    default = auto()
    stages = (*default.stages[:-1], Adaptive(photon_counts, keeps_psf=True, spread=error_bars))
    return dataclasses.replace(default, stages=stages, zero="zero")


def photon_counts(facts: Facts) -> Stage:
    """The gain is such that a pixel of the mean brightness has the measured noise."""
    level, ratio = max(facts.level, facts.noise), facts.noise / facts.detail
    priors = TV(0.5 / facts.detail, floor=0.015 * facts.detail), Anchor(0.5, floor=0.02 + facts.noise)
    noise = PoissonNoise(level / facts.noise**2, background=0.01 * level)
    solver = ADMM(1, stiffness=ratio**2, data_stiffness=0.05, constraint_stiffness=max(3e-4, ratio**2))
    sweep = Repeat(10, "bounds:image", "image"), "bounds:noise"
    method = Method(Update("point", solver), sweep=sweep, iterations=12, tolerance=1e-3, record=False)
    return Stage(Model(priors, PSF(), noise, constraints="nonnegative"), method, keeps_psf=True)
