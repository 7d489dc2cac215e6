"""Bayesian blind image deconvolution on JAX.

Names are imported when they are first used, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxbid import presets
    from jaxbid.files.front import restore_file
    from jaxbid.files.learning import learn_prior
    from jaxbid.files.saving import load, save
    from jaxbid.inference.evidence import Evidence, evidence
    from jaxbid.inference.families import Sampled
    from jaxbid.inference.fitting import fit, init, step
    from jaxbid.inference.grids import grid
    from jaxbid.inference.method import Method, Pyramid, Repeat, Update
    from jaxbid.inference.posterior import Posterior, Status
    from jaxbid.inference.sampling import sample
    from jaxbid.inference.solvers.linear import CG, FFT, AbstractSolver
    from jaxbid.inference.solvers.projected import Projected
    from jaxbid.inference.solvers.splitting import ADMM
    from jaxbid.measure.plane import Measurements
    from jaxbid.model.declaration import PSF, Latent, Model
    from jaxbid.model.forward.base import AbstractForward, Linear
    from jaxbid.model.forward.frames import Frames
    from jaxbid.model.forward.poses import Poses
    from jaxbid.model.forward.varying import Varying
    from jaxbid.model.hyperpriors import Gamma
    from jaxbid.model.noise import AbstractNoise, CameraNoise, GaussianNoise, PoissonNoise, RobustNoise
    from jaxbid.model.priors.base import AbstractPrior
    from jaxbid.model.priors.filtered import SAR, TV, HuberLog, HuberLp, HuberMixture, Prior, StudentT
    from jaxbid.model.psf.forms import AbstractForm, AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
    from jaxbid.model.psf.optics import OpticsPSF
    from jaxbid.model.psf.unknown import Trail
    from jaxbid.presets.aberrations import refine_optics
    from jaxbid.presets.blind import fit_blind
    from jaxbid.presets.experts import LearnedPrior
    from jaxbid.presets.preset import Preset
    from jaxbid.presets.recipe import Recipe
    from jaxbid.presets.stage import Adaptive, Stage
    from jaxbid.restore.front import deconvolve
    from jaxbid.restore.result import Candidate, Restoration
    from jaxbid.runtime.store import enable_cache

_HOMES = {
    "files.front": ("restore_file",),
    "files.learning": ("learn_prior",),
    "files.saving": ("load", "save"),
    "inference.evidence": ("Evidence", "evidence"),
    "inference.families": ("Sampled",),
    "inference.fitting": ("fit", "init", "step"),
    "inference.grids": ("grid",),
    "inference.method": ("Method", "Pyramid", "Repeat", "Update"),
    "inference.posterior": ("Posterior", "Status"),
    "inference.sampling": ("sample",),
    "inference.solvers.linear": ("CG", "FFT", "AbstractSolver"),
    "inference.solvers.projected": ("Projected",),
    "inference.solvers.splitting": ("ADMM",),
    "measure.plane": ("Measurements",),
    "model.declaration": ("PSF", "Latent", "Model"),
    "model.forward.base": ("AbstractForward", "Linear"),
    "model.forward.frames": ("Frames",),
    "model.forward.poses": ("Poses",),
    "model.forward.varying": ("Varying",),
    "model.hyperpriors": ("Gamma",),
    "model.noise": ("AbstractNoise", "CameraNoise", "GaussianNoise", "PoissonNoise", "RobustNoise"),
    "model.priors.base": ("AbstractPrior",),
    "model.priors.filtered": ("SAR", "TV", "HuberLog", "HuberLp", "HuberMixture", "Prior", "StudentT"),
    "model.psf.forms": ("AbstractForm", "AiryPSF", "DiscPSF", "GaussianPSF", "LinePSF", "MoffatPSF"),
    "model.psf.optics": ("OpticsPSF",),
    "model.psf.unknown": ("Trail",),
    "presets.aberrations": ("refine_optics",),
    "presets.blind": ("fit_blind",),
    "presets.experts": ("LearnedPrior",),
    "presets.preset": ("Preset",),
    "presets.recipe": ("Recipe",),
    "presets.stage": ("Adaptive", "Stage"),
    "restore.front": ("deconvolve",),
    "restore.result": ("Candidate", "Restoration"),
    "runtime.store": ("enable_cache",),
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
# Spelled out, since type checkers do not run code.
__all__ = [
    "ADMM", "AbstractForm", "AbstractForward", "AbstractNoise", "AbstractPrior", "AbstractSolver", "Adaptive",
    "AiryPSF", "CG", "CameraNoise", "Candidate", "DiscPSF", "Evidence", "FFT", "Frames", "Gamma",
    "GaussianNoise", "GaussianPSF", "HuberLog", "HuberLp", "HuberMixture", "Latent", "LearnedPrior",
    "LinePSF", "Linear", "Measurements", "Method", "Model", "MoffatPSF", "OpticsPSF", "PSF", "PoissonNoise",
    "Poses", "Posterior", "Preset", "Prior", "Projected", "Pyramid", "Recipe", "Repeat", "Restoration",
    "RobustNoise", "SAR", "Sampled", "Stage", "Status", "StudentT", "TV", "Trail", "Update", "Varying",
    "deconvolve", "enable_cache", "evidence", "fit", "fit_blind", "grid", "init", "learn_prior", "load",
    "presets", "refine_optics", "restore_file", "sample", "save", "step",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "presets":
        return importlib.import_module("jaxbid.presets")
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxbid' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxbid.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
