"""Bayesian blind image deconvolution on JAX.

Names are imported when they are first used, so that the command line starts quickly.
"""

import importlib
from typing import Any

_HOMES = {
    "inference.fitting": ("fit",),
    "inference.method": ("Method", "Repeat", "Update"),
    "inference.posterior": ("Posterior", "Status"),
    "inference.pyramid": ("Pyramid",),
    "inference.solvers.admm": ("ADMM",),
    "inference.solvers.cg": ("CG",),
    "inference.solvers.fft": ("FFT",),
    "inference.solvers.projected": ("Projected",),
    "model.catalogue": ("TV", "SAR", "StudentT", "HuberLog", "HuberLp", "HuberMixture"),
    "model.declaration": ("Latent", "Model", "PSF"),
    "model.forms": ("AiryPSF", "DiscPSF", "GaussianPSF", "LinePSF", "MoffatPSF"),
    "model.hyperpriors": ("Gamma",),
    "model.noise": ("GaussianNoise", "PoissonNoise", "RobustNoise"),
    "model.priors": ("Prior", "Sparse"),
    "presets.preset": ("Preset", "Stage"),
    "restore.front": ("deconvolve",),
    "restore.result": ("Restoration",),
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted([*_MODULES, "presets"])


def __getattr__(name: str) -> Any:
    if name == "presets":
        return importlib.import_module("jaxbid.presets")
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxbid' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxbid.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
