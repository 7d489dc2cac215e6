"""The algorithms of five papers, as presets."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import ArrayLike

from jaxbid.inference.method import Method, Pyramid, Repeat, Update
from jaxbid.inference.solvers.linear import CG
from jaxbid.inference.solvers.projected import Projected
from jaxbid.inference.solvers.splitting import ADMM, KernelADMM
from jaxbid.model.constraints import Constraint, as_constraints
from jaxbid.model.declaration import PSF, Latent, Model
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.numbers import leaf, require
from jaxbid.model.penalties import Square
from jaxbid.model.priors.filtered import SAR, TV, HuberLog, HuberLp, HuberMixture, Prior, StudentT
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.model.psf.unknown import Trail
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Stage

Value = TypeVar("Value")


def choose(option: str, name: str, values: Mapping[str, Value]) -> Value:
    if name not in values:
        raise ValueError(f"Unknown {option} {name!r}; choose from {', '.join(values)}.")
    return values[name]


# The variance of the Gaussian from which Babacan et al. start.
PRINTED_START = 4.0


def _as_printed(family: str) -> str:
    """With points, the papers maximise over the precisions too."""
    return "joint" if family == "point" else family


def smooth_psf(
    prior: Prior | None = None,
    start_variance: float = PRINTED_START,
    constraints: Constraint | Iterable[Constraint] = (),
) -> PSF:
    """A prior that grows with the image, and so offsets the image prior's preference for no blur."""
    prior = SAR(exponent=0.15, per_observation=True) if prior is None else prior
    return PSF(
        21,
        prior,
        start=GaussianPSF(start_variance**0.5),
        constraints=(*as_constraints(constraints), "simplex"),
    )


def psf_stage(
    prior: Prior | Latent, psf: PSF, update: Update, psf_family: str = "point", *, measured: bool = True
) -> Stage:
    """Alternate between the image, as `update` says, and the PSF.

    The sweeps have no fixed point at the true width, and move the PSF in proportion to the noise variance.
    So a `measured` start gets only a few, at the measured noise. A declared one has far to go, and gets
    many, under a hyperprior that holds the variance near 6 whatever the data have.
    """
    model = Model(prior, psf, GaussianNoise(Gamma(mean=0.8 / 6, confidence=0.8)))
    sweeps, psf_update = 10 if measured else 80, Update(psf_family, Projected(20))
    method = Method(update, psf_update, latent=update, iterations=sweeps, record=False)
    return Stage(model, method, measured=("start", "noise") if measured else ())


class _Exponents(NamedTuple):
    """Powers of the strengths in the priors' normalising constants, per pixel of the image."""

    printed: float
    psf: float
    image_while_blind: float
    image: float


_EXPONENTS = {
    ("tv", "spectral"): _Exponents(1.0, 0.12, 0.55, 0.15),
    ("tv", "point"): _Exponents(0.5, 0.15, 0.5, 0.1),
    ("sar", "spectral"): _Exponents(0.5, 0.004, 0.5, 0.5),
    ("sar", "point"): _Exponents(0.5, 0.05, 0.05, 0.05),
}


def babacan(
    prior: str,
    family: str,
    /,
    *,
    printed: bool = False,
    psf_prior: str = "sar",
    constraints: Constraint | Iterable[Constraint] = (),
    start_variance: float | None = None,
) -> Preset:
    """Babacan, Molina and Katsaggelos (2009): Algorithm 1 in the spectral family, and 2 with points.

    Args:
        printed: The paper's single stage, with a PSF that is as large as the image and unconstrained.
        psf_prior: `"sar"` or `"tv"`.
        constraints: Constraints on the PSF, such as `"symmetric"` or `"zero-crossing"`.
        start_variance: That of the Gaussian from which the PSF starts. By default the start is fitted to
            the image's spectrum, or if `printed`, is the paper's 4.
    """
    exponents = _EXPONENTS[prior, family]
    blur_prior = choose("psf_prior", psf_prior, {"sar": SAR, "tv": TV})
    require("start_variance", leaf(start_variance), 0)
    variance = PRINTED_START if start_variance is None else start_variance
    if printed:
        image = TV(exponent=exponents.printed, smoothing=1.0) if prior == "tv" else SAR()
        psf = PSF(None, blur_prior(), start=GaussianPSF(variance**0.5), constraints=constraints)
        stage = Stage(Model(image, psf), Method(Update(_as_printed(family)), Update(family)))
        return Preset([stage], span=255.0, zero="zero", judged=True)
    psf = smooth_psf(blur_prior(exponent=exponents.psf, per_observation=True), variance, constraints)
    image = _image_prior(prior, exponents.image_while_blind)
    find = psf_stage(image, psf, _update(prior, family, 1), family, measured=start_variance is None)
    # Only SAR1 keeps the whole covariance, which tells it how much the data determine.
    measured = () if (prior, family) == ("sar", "spectral") else ("noise", "exponent")
    model = Model(_image_prior(prior, exponents.image), psf)
    method = Method(_update(prior, family, 3), tolerance=1e-3)
    return Preset([find, Stage(model, method, keeps_psf=True, measured=measured)], span=255.0, judged=True)


def _image_prior(prior: str, exponent: float) -> Prior:
    return TV(exponent=exponent, floor=0.3, variance_share=0.1) if prior == "tv" else SAR(exponent=exponent)


def _update(prior: str, family: str, steps: int) -> Update:
    return Update(_as_printed(family), ADMM(steps) if prior == "tv" else None)


_TOLERANCE = 2e-4


def fast_tv(family: str, /) -> Preset:
    """Amizic et al.: TV on a latent image. Algorithm 1 has points, and Algorithm 2 the spectral family."""
    prior, psf = Latent(TV(exponent=0.5, floor=1.0)), smooth_psf()
    denoise = Update(_as_printed(family), ADMM(1))
    method = Method(
        Update(_as_printed(family)), latent=denoise, iterations=500, tolerance=_TOLERANCE, record=False
    )
    find = psf_stage(prior, psf, denoise)
    return Preset([find, Stage(Model(prior, psf), method, keeps_psf=True)], span=255.0, judged=True)


def tv_by_cg(family: str, /) -> Preset:
    """The baselines of Amizic et al.: TV on the image itself, solved by plain conjugate gradients."""
    prior, psf = TV(exponent=0.5 if family == "point" else 1.0), smooth_psf()
    update = Update(_as_printed(family), CG(200, tolerance=1e-2, preconditioner="none"))
    method = Method(update, iterations=500, tolerance=_TOLERANCE, record=False)
    find = psf_stage(TV(exponent=0.5, floor=0.3), psf, Update("joint", CG(5)))
    return Preset([find, Stage(Model(prior, psf), method, keeps_psf=True)], span=255.0, judged=True)


def hsg(
    *,
    prior: str = "log",
    inference: str = "em",
    solver: str = "sadmm",
    epsilon: float = 0.002,
    printed: bool = False,
) -> Preset:
    """Zhou et al. (2017): find the PSF from coarse to fine under a Huber super-Gaussian prior, then restore.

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
    method = Method(Update("joint", ADMM(2)), iterations=20, tolerance=3e-4, record=False)
    # A point estimate can fit the noise, whose estimate then falls to 0; the hyperprior stops that.
    noise = GaussianNoise(Gamma(1e4, confidence=0.1))
    return Preset([find, Stage(Model(details, psf, noise), method, keeps_psf=True)], span=1.0, judged=True)


def mohammad_djafari(prior: str, image_family: str, psf_family: str, /) -> Preset:
    """Mohammad-Djafari's JMAP keeps no covariance, BEM that of the image, and VBA that of the PSF as well."""
    if prior == "gaussian":
        image, solver, seeking, restoring = Prior("identity", Square()), None, np.full(50, 0.03), None
    else:
        # High noise at first merges each star's pixels into one, which leaves its shape to the PSF.
        image, solver = StudentT(scale=0.002), CG(15, preconditioner="diagonal")
        seeking, restoring = np.geomspace(1.0, 0.03, 50), np.geomspace(0.5, 0.03, 25)
    model = Model(image, PSF(21, SAR(exponent=0.02, per_observation=True), start=GaussianPSF(1.5)))
    sweep = ("precisions:image", "image", "psf", "bounds", "precisions:psf", "precisions:noise")
    method = Method(
        Update(_as_printed(image_family), solver),
        Update(psf_family),
        sweep=sweep,
        iterations=50,
        record=False,
    )
    find = Stage(model, dataclasses.replace(method, tempering=seeking))
    restore = Stage(model, dataclasses.replace(method, tempering=restoring), keeps_psf=True)
    return Preset([find, restore], span=1.0, zero="median")


def nonstationary(*, regions: str | int | ArrayLike = 4, printed: bool = False) -> Preset:
    """Bishop, Molina and Hopgood: a SAR prior whose variance differs by region. Algorithm 1, with points.

    Args:
        regions: The pixels that share a variance: the side of a block, a map of labels, or `"all"`.
        printed: The paper's single stage, with the start and the hyperpriors of its section 6. Its PSF is
            unconstrained, and may have negative lobes.
    """
    layout = {"regions": regions, "margin_weight": 10.0, "border": "edge"}
    image = SAR(Gamma(1 / 50, confidence=0.7), **layout)
    if printed:
        noise = GaussianNoise(Gamma(2.0, confidence=0.5))
        blur = SAR(Gamma(1e8, confidence=0.5), per_observation=True)
        psf = PSF(21, blur, start=GaussianPSF(1.0), constraints=None)
        update = Update("joint", CG(5, preconditioner="none"))
        method = Method(update, update, iterations=384, tolerance=0.0)
        return Preset([Stage(Model(image, psf, noise), method)], span=255.0, zero="zero", judged=True)
    psf = smooth_psf(SAR(exponent=0.13, per_observation=True))
    # A restored block shows a small part of its true variance, which the small exponent makes up for. Its
    # finest detail is ringing, which would feed itself if the variances were not read off a smoothed copy.
    local = SAR(Gamma(1 / 200, confidence=0.01), exponent=1 / 60, smoothing=1.0, **layout)
    method = Method(Update("joint", CG(30)), iterations=4, tolerance=3e-4)
    restore = Stage(Model(local, psf), method, keeps_psf=True, measured="noise")
    return Preset([psf_stage(image, psf, Update("joint", CG(2))), restore], span=255.0, judged=True)


PAPERS: dict[str, Callable[..., Preset]] = {
    "tv1": partial(babacan, "tv", "spectral"),
    "tv2": partial(babacan, "tv", "point"),
    "sar1": partial(babacan, "sar", "spectral"),
    "sar2": partial(babacan, "sar", "point"),
    "fast-tv1": partial(fast_tv, "point"),
    "fast-tv2": partial(fast_tv, "spectral"),
    "cg-tv1": partial(tv_by_cg, "spectral"),
    "cg-tv2": partial(tv_by_cg, "point"),
    "hsg": hsg,
    "student-t-jmap": partial(mohammad_djafari, "student-t", "point", "point"),
    "student-t-bem": partial(mohammad_djafari, "student-t", "diagonal", "point"),
    "student-t-vba": partial(mohammad_djafari, "student-t", "diagonal", "diagonal"),
    "gaussian-jmap": partial(mohammad_djafari, "gaussian", "point", "point"),
    "gaussian-bem": partial(mohammad_djafari, "gaussian", "spectral", "point"),
    "gaussian-vba": partial(mohammad_djafari, "gaussian", "spectral", "spectral"),
    "nonstationary": nonstationary,
}
