"""Bayesian blind image deconvolution on JAX.

Names are imported when they are first used, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxbid import presets
    from jaxbid.inference.families import Sampled
    from jaxbid.inference.fitting import fit
    from jaxbid.inference.grids import grid
    from jaxbid.inference.method import Method, Repeat, Update
    from jaxbid.inference.posterior import Posterior, Status
    from jaxbid.inference.pyramid import Pyramid
    from jaxbid.inference.sampling import sample
    from jaxbid.inference.solvers.admm import ADMM
    from jaxbid.inference.solvers.base import AbstractSolver
    from jaxbid.inference.solvers.cg import CG
    from jaxbid.inference.solvers.fft import FFT
    from jaxbid.inference.solvers.projected import Projected
    from jaxbid.inference.stepping import init, step
    from jaxbid.inference.store import enable_cache
    from jaxbid.model.catalogue import SAR, TV, HuberLog, HuberLp, HuberMixture, StudentT
    from jaxbid.model.declaration import PSF, Latent, Model
    from jaxbid.model.forms import AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
    from jaxbid.model.hyperpriors import Gamma
    from jaxbid.model.noise import AbstractNoise, GaussianNoise, PoissonNoise, RobustNoise
    from jaxbid.model.priors import Prior
    from jaxbid.model.trail import Trail
    from jaxbid.presets.preset import Preset, Stage
    from jaxbid.restore.front import deconvolve
    from jaxbid.restore.result import Restoration

_HOMES = {
    "inference.families": ("Sampled",),
    "inference.fitting": ("fit",),
    "inference.grids": ("grid",),
    "inference.method": ("Method", "Repeat", "Update"),
    "inference.posterior": ("Posterior", "Status"),
    "inference.pyramid": ("Pyramid",),
    "inference.sampling": ("sample",),
    "inference.solvers.admm": ("ADMM",),
    "inference.solvers.base": ("AbstractSolver",),
    "inference.solvers.cg": ("CG",),
    "inference.solvers.fft": ("FFT",),
    "inference.solvers.projected": ("Projected",),
    "inference.stepping": ("init", "step"),
    "inference.store": ("enable_cache",),
    "model.catalogue": ("TV", "SAR", "StudentT", "HuberLog", "HuberLp", "HuberMixture"),
    "model.declaration": ("Latent", "Model", "PSF"),
    "model.forms": ("AiryPSF", "DiscPSF", "GaussianPSF", "LinePSF", "MoffatPSF"),
    "model.hyperpriors": ("Gamma",),
    "model.noise": ("AbstractNoise", "GaussianNoise", "PoissonNoise", "RobustNoise"),
    "model.priors": ("Prior",),
    "model.trail": ("Trail",),
    "presets.preset": ("Preset", "Stage"),
    "restore.front": ("deconvolve",),
    "restore.result": ("Restoration",),
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
# Spelled out, since type checkers do not run code.
__all__ = [
    "ADMM", "AbstractNoise", "AbstractSolver", "AiryPSF", "CG", "DiscPSF", "FFT", "Gamma", "GaussianNoise",
    "GaussianPSF", "HuberLog", "HuberLp", "HuberMixture", "Latent", "LinePSF", "Method", "Model",
    "MoffatPSF", "PSF", "PoissonNoise", "Posterior", "Preset", "Prior", "Projected", "Pyramid", "Repeat",
    "Restoration", "RobustNoise", "SAR", "Sampled", "Stage", "Status", "StudentT", "TV", "Trail", "Update",
    "deconvolve", "enable_cache", "fit", "grid", "init", "presets", "sample", "step",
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
