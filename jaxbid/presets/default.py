"""The default: find a shake under a very sparse prior, try smooth blurs against it, then restore."""

import numpy as np

from jaxbid.inference.method import Method, Repeat, Update
from jaxbid.inference.pyramid import Pyramid
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.projected import Projected
from jaxbid.model.catalogue import TV, HuberLog
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forms import AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
from jaxbid.model.noise import GaussianNoise, RobustNoise
from jaxbid.model.penalties import Power
from jaxbid.model.priors import Prior
from jaxbid.model.trail import Trail
from jaxbid.model.views import Gradients
from jaxbid.presets.preset import Adaptive, Facts, Preset, Stage

T = dict(sig=(.03,.011,.002,.011),bv=(.022,.045,.035,.05),sp=(7e-7,2e-6,1e-6,1e-6),sw=(5e-7,2e-6,1.5e-6,8e-7),ridge=(2,4,4,3.5),cd=(.15,.1,.6,.2),u=.3,off=6e-4,off2=1.5e-4,mom=.45,nf=1.05,ea=.3,sx=.7,bx=1.15,er=.35,eps=.003,n=25,pit=10,inner=10,fi=20)
F = dict(a1=.5,a2=.3,p1=.8,p2=1.,f=.015,err=.165,rho=2.,mu=.2,thr=5.,n=5,inner=6,e=-.1)


def auto() -> Preset:
    rivals = (GaussianPSF, DiscPSF, MoffatPSF, AiryPSF, LinePSF)
    return Preset([Adaptive(shake), Adaptive(restoration, keeps_psf=True)], span=1.0, rivals=rivals, spread=Adaptive(error_bars))


def shake(facts: Facts) -> Stage:
    unit = facts.contrast / 0.1
    noise = T["nf"] * facts.noise / unit
    n = T["n"]

    def tables(coarse):
        def path(v):
            a, b, c = (v[0], v[3], v[3]) if coarse else v[:3]
            return np.concatenate([np.geomspace(a, b, 6), np.geomspace(b, c, n - 5)[1:]])
        s = T["sig"]
        std = path((max(s[0], noise), max(s[1], noise), np.hypot(s[2], noise), s[3]))
        r = (std / 0.013) ** T["sx"] * 0.003 / std**2
        return {
            "noise.precision": std**-2,
            "psf.prior.ridge": path(T["ridge"]),
            "psf.prior.smoothness": path(T["cd"]),
            "psf.prior.sparsity": np.stack([r * path(T["sp"]), r * path(T["sw"])], 1),
            "method.image.solver.penalty": path(T["bv"]) * (std / 0.013) ** T["bx"],
            "method.psf.solver.momentum": (np.arange(n) > 0) & (np.arange(n) < (T["pit"] if coarse else n) - 1),
        }

    trail = Trail(1.0, 1.0, 1.0, (1.0, 1.0), (T["off"], T["off2"]), (0.72, 1.5), T["ea"])
    model = Model(HuberLog(T["eps"] * unit), PSF(prior=trail), GaussianNoise(unit**-2))
    method = Method(
        Update("point", ADMM(1, penalty=1.0), "filled"),
        Update("point", Projected(T["fi"], momentum=T["mom"]), Gradients(T["er"], T["u"])),
        sweep=("restart", Repeat(T["inner"], "bounds:image", "image"), "bounds:noise", "bounds:psf", "psf"),
        iterations=n,
        tolerance=0.0,
        pyramid=Pyramid(T["pit"], anneal=tables(True)),
        anneal=tables(False),
        record=False,
    )
    return Stage(model, method)


def restoration(facts: Facts) -> Stage:
    noise = np.hypot(facts.noise, F["err"] * facts.steepness * facts.psf_is_estimated)
    detail = facts.detail
    k = (noise / detail / 0.2) ** F["e"]
    priors = tuple(
        Prior(filters, Power(p), k * a * detail**-p, group="pixel", floor=F["f"] * detail)
        for filters, p, a in (("gradient", F["p1"], F["a1"]), ("hessian", F["p2"], F["a2"]))
    )
    model = Model(priors, PSF(), RobustNoise(noise**-2, F["thr"], facts.clip_level))
    method = Method(
        Update("point", ADMM(1, penalty=F["rho"] * k * (noise / detail) ** 2, data_penalty=F["mu"])),
        sweep=(Repeat(F["inner"], "bounds:image", "image"), "bounds:noise"),
        iterations=F["n"],
        tolerance=0.0,
        anneal={"noise.penalty.scale": (1e3, 10.0, 3.0, 1.0)},
        record=False,
    )
    return Stage(model, method, keeps_psf=True)


def error_bars(facts: Facts) -> Stage:
    """A prior that is tuned for the sharpest mean is too sure of itself, so the spread comes from plain TV."""
    model = Model(TV(), PSF(), GaussianNoise(facts.noise**-2))
    return Stage(model, Method(Update("sampled"), iterations=10, record=False), keeps_psf=True)
