"""Photon counts from a scene that is dark wherever nothing shines."""

import dataclasses

from jaxbid.inference.method import Method, Repeat, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise import PoissonNoise
from jaxbid.model.penalties import Absolute
from jaxbid.model.priors import Prior
from jaxbid.presets.default import auto
from jaxbid.presets.preset import Adaptive, Facts, Preset, Stage

G = dict(a=0.05, rho=1.0, mu=0.2, c=0.003, n=10, bg=0.1)


def fluorescence() -> Preset:
    default = auto()
    stages = (*default.stages[:-1], Adaptive(counting, keeps_psf=True))
    return dataclasses.replace(default, stages=stages, zero="zero")


def counting(facts: Facts) -> Stage:
    level = max(facts.level, facts.noise)
    prior = Prior("gradient", Absolute(), G["a"] / facts.detail, group="pixel", floor=0.015 * facts.detail)
    noise = PoissonNoise((1 + G["bg"]) * level / facts.noise**2, background=G["bg"] * level)
    solver = ADMM(1, G["rho"] * G["a"] * (facts.noise / facts.detail) ** 2, G["mu"], G["c"])
    sweep = (Repeat(10, "bounds:image", "image"), "bounds:noise")
    method = Method(Update("point", solver), sweep=sweep, iterations=G["n"], record=False)
    return Stage(Model(prior, PSF(), noise, constraints="nonnegative"), method, keeps_psf=True)
