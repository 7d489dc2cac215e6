"""Bayesian blind image deconvolution on JAX.

Names are imported when they are first used, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxbid import presets
    from jaxbid.files.front import restore_file
    from jaxbid.files.learning import learn_prior
    from jaxbid.files.saving.front import load, save
    from jaxbid.inference.evidence.comparing import Evidence
    from jaxbid.inference.evidence.integrating import evidence
    from jaxbid.inference.fitting import fit
    from jaxbid.inference.grids import grid
    from jaxbid.inference.methods.families import Sampled
    from jaxbid.inference.methods.method import Method, Repeat, Update
    from jaxbid.inference.methods.pyramid import Pyramid
    from jaxbid.inference.posterior import Posterior, Status
    from jaxbid.inference.sampling import sample
    from jaxbid.inference.solvers.admm import ADMM
    from jaxbid.inference.solvers.base import AbstractSolver
    from jaxbid.inference.solvers.cg import CG
    from jaxbid.inference.solvers.fft import FFT
    from jaxbid.inference.solvers.projected import Projected
    from jaxbid.inference.stepping import init, step
    from jaxbid.measure.plane import Measurements
    from jaxbid.model.declaration import PSF, Latent, Model
    from jaxbid.model.forward.base import AbstractForward
    from jaxbid.model.forward.frames import Frames
    from jaxbid.model.forward.linear import Linear
    from jaxbid.model.forward.poses import Poses
    from jaxbid.model.forward.varying import Varying
    from jaxbid.model.hyperpriors import Gamma
    from jaxbid.model.noise.base import AbstractNoise
    from jaxbid.model.noise.camera import CameraNoise
    from jaxbid.model.noise.gaussian import GaussianNoise, RobustNoise
    from jaxbid.model.noise.poisson import PoissonNoise
    from jaxbid.model.priors.base import AbstractPrior
    from jaxbid.model.priors.catalogue import SAR, TV, HuberLog, HuberLp, HuberMixture, StudentT
    from jaxbid.model.priors.filtered import Prior
    from jaxbid.model.psf.forms import AbstractForm, AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
    from jaxbid.model.psf.optics import OpticsPSF
    from jaxbid.model.psf.trail import Trail
    from jaxbid.presets.aberrations import refine_optics
    from jaxbid.presets.blind import fit_blind
    from jaxbid.presets.learned.prior import LearnedPrior
    from jaxbid.presets.preset import Preset
    from jaxbid.presets.recipe import Recipe
    from jaxbid.presets.stage import Adaptive, Stage
    from jaxbid.restore.front import deconvolve
    from jaxbid.restore.result import Candidate, Restoration
    from jaxbid.runtime.store import enable_cache

_HOMES = {
    "files.front": ("restore_file",),
    "files.learning": ("learn_prior",),
    "files.saving.front": ("load", "save"),
    "inference.evidence.comparing": ("Evidence",),
    "inference.evidence.integrating": ("evidence",),
    "inference.fitting": ("fit",),
    "inference.grids": ("grid",),
    "inference.methods.families": ("Sampled",),
    "inference.methods.method": ("Method", "Repeat", "Update"),
    "inference.methods.pyramid": ("Pyramid",),
    "inference.posterior": ("Posterior", "Status"),
    "inference.sampling": ("sample",),
    "inference.solvers.admm": ("ADMM",),
    "inference.solvers.base": ("AbstractSolver",),
    "inference.solvers.cg": ("CG",),
    "inference.solvers.fft": ("FFT",),
    "inference.solvers.projected": ("Projected",),
    "inference.stepping": ("init", "step"),
    "measure.plane": ("Measurements",),
    "model.declaration": ("Latent", "Model", "PSF"),
    "model.forward.base": ("AbstractForward",),
    "model.forward.frames": ("Frames",),
    "model.forward.linear": ("Linear",),
    "model.forward.poses": ("Poses",),
    "model.forward.varying": ("Varying",),
    "model.hyperpriors": ("Gamma",),
    "model.noise.base": ("AbstractNoise",),
    "model.noise.camera": ("CameraNoise",),
    "model.noise.gaussian": ("GaussianNoise", "RobustNoise"),
    "model.noise.poisson": ("PoissonNoise",),
    "model.priors.base": ("AbstractPrior",),
    "model.priors.catalogue": ("HuberLog", "HuberLp", "HuberMixture", "SAR", "StudentT", "TV"),
    "model.priors.filtered": ("Prior",),
    "model.psf.forms": ("AbstractForm", "AiryPSF", "DiscPSF", "GaussianPSF", "LinePSF", "MoffatPSF"),
    "model.psf.optics": ("OpticsPSF",),
    "model.psf.trail": ("Trail",),
    "presets.aberrations": ("refine_optics",),
    "presets.blind": ("fit_blind",),
    "presets.learned.prior": ("LearnedPrior",),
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
