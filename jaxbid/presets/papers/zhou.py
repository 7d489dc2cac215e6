"""Zhou, Vega, Zhou, Molina and Katsaggelos (2017): blind deconvolution with Huber super-Gaussian priors."""

import numpy as np

from jaxbid.inference.methods.method import Method, Repeat, Update
from jaxbid.inference.methods.pyramid import Pyramid
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.kernel_admm import KernelADMM
from jaxbid.inference.solvers.projected import Projected
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.model.priors.catalogue import HuberLog, HuberLp, HuberMixture
from jaxbid.model.psf.trail import Trail
from jaxbid.presets.papers.choices import choose
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Stage


def hsg(
    *,
    prior: str = "log",
    inference: str = "em",
    solver: str = "sadmm",
    epsilon: float = 0.002,
    printed: bool = False,
) -> Preset:
    """Find the PSF from coarse to fine under a very sparse prior, then restore under an ℓp prior.

    Args:
        prior: `"log"`, `"lp"` or `"mixture"`, for the first stage.
        inference: `"em"`, which keeps the image's variances, or `"map"`.
        solver: `"sadmm"`, one stiff step between reweightings, or `"admm"`, four soft ones.
        epsilon: The size of a difference below which the prior is quadratic.
        printed: The paper's PSF step, on intensities and with no prior.
    """
    priors = {
        "log": HuberLog(epsilon),
        "lp": HuberLp(0.3, epsilon, strength=4.0),
        "mixture": HuberMixture((0.7, 0.2, 0.1), (0.002, 0.015, 0.1), epsilon),
    }
    family = choose("inference", inference, {"em": "diagonal", "map": "point"})
    steps, stiffness = choose("solver", solver, {"sadmm": (1, 0.1 if printed else 0.045), "admm": (4, 0.001)})
    if printed:
        psf, update, noise_std = PSF(31), Update("point", KernelADMM(), "filled"), 0.01
    else:
        psf, noise_std = PSF(31, Trail()), 0.013
        update = Update("point", Projected(30, momentum=0.5), "gradients")
    excess = np.geomspace(2.3, 1, 6)
    method = Method(
        Update(family, ADMM(steps, stiffness=stiffness), "filled"),
        update,
        sweep=("restart", Repeat(10, "bounds:image", "image"), "bounds:noise", "bounds:psf", "psf"),
        iterations=10,
        tolerance=0.0,
        pyramid=Pyramid(10),
        anneal={"noise.precision": excess**-2, "method.image.solver.stiffness": excess**1.2},
        record=False,
    )
    find = Stage(Model(choose("prior", prior, priors), psf, GaussianNoise(noise_std**-2)), method)
    details = HuberLp(0.8, 0.004, strength=2.0, filters=("gradient", "hessian"))
    method = Method(Update("point", ADMM(2)), iterations=20, tolerance=3e-4, record=False)
    # A point estimate can fit the noise, whose estimate then falls to 0; the hyperprior stops that.
    noise = GaussianNoise(Gamma(1e4, confidence=0.1))
    return Preset([find, Stage(Model(details, psf, noise), method, keeps_psf=True)], span=1.0, judged=True)
