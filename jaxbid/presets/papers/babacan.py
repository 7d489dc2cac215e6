"""Babacan, Molina and Katsaggelos (2009): variational blind deconvolution with a TV or SAR prior."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxbid.inference.methods.method import Method, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.numbers import leaf, require
from jaxbid.model.priors.catalogue import SAR, TV
from jaxbid.model.priors.filtered import Prior
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.presets.papers.choices import choose
from jaxbid.presets.papers.smooth import PRINTED_START, psf_stage, smooth_psf
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Stage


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
    constraints: str | Iterable[str] = (),
    start_variance: float | None = None,
) -> Preset:
    """Algorithm 1 in the spectral family, and Algorithm 2 with points.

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
        stage = Stage(Model(image, psf), Method(Update(family), Update(family)))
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
    return Update(family, ADMM(steps) if prior == "tv" else None)
