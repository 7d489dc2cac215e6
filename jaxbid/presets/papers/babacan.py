"""Babacan, Molina and Katsaggelos (2009): variational blind deconvolution with a TV or SAR prior."""

from collections.abc import Iterable

from jaxbid.inference.method import Method, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.model.catalogue import SAR, TV
from jaxbid.model.constraints import as_constraints
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forms import GaussianPSF
from jaxbid.model.priors import Prior
from jaxbid.presets.papers.choices import choose
from jaxbid.presets.papers.smooth import psf_stage, smooth_psf
from jaxbid.presets.preset import Preset, Stage

# For each image prior and family: the exponent of the strength per pixel, as printed, while the PSF is
# sought, and in the restoration.
_EXPONENTS = {
    ("tv", "spectral"): (1.0, 0.55, 0.15),
    ("tv", "point"): (0.5, 0.5, 0.1),
    ("sar", "spectral"): (0.5, 0.5, 0.5),
    ("sar", "point"): (0.5, 0.05, 0.05),
}


def babacan(
    prior: str,
    family: str,
    /,
    *,
    printed: bool = False,
    psf_prior: str = "sar",
    constraints: str | Iterable[str] = (),
    start_variance: float = 4.0,
) -> Preset:
    """Algorithm 1 in the spectral family, and Algorithm 2 with points.

    Args:
        printed: The paper's single stage, with a PSF that is as large as the image and unconstrained.
        psf_prior: `"sar"` or `"tv"`.
        constraints: Constraints on the PSF, such as `"symmetric"` or `"zero-crossing"`.
        start_variance: That of the Gaussian from which the PSF starts.
    """
    as_printed, seeking, restoring = _EXPONENTS[prior, family]
    if printed:
        image = TV(exponent=as_printed, smoothing=1.0) if prior == "tv" else SAR()
        blur = choose("psf_prior", psf_prior, {"sar": SAR(), "tv": TV(exponent=as_printed)})
        psf = PSF(None, blur, start=GaussianPSF(start_variance**0.5), constraints=constraints)
        method = Method(Update(family), Update(family), iterations=100, tolerance=1e-4)
        return Preset([Stage(Model(image, psf), method)], span=255.0, zero="zero")
    blur_or_default = choose("psf_prior", psf_prior, {"sar": None, "tv": TV(exponent=0.1, per_observation=True)})
    psf = smooth_psf(blur_or_default, start_variance, as_constraints(constraints))
    find = psf_stage(_image_prior(prior, seeking), psf, _update(prior, family, 1), family)
    method = Method(_update(prior, family, 3), tolerance=1e-3)
    return Preset([find, Stage(Model(_image_prior(prior, restoring), psf), method, keeps_psf=True)], span=255.0)


def _image_prior(prior: str, exponent: float) -> Prior:
    return TV(exponent=exponent, floor=0.3, variance_share=0.1) if prior == "tv" else SAR(exponent=exponent)


def _update(prior: str, family: str, steps: int) -> Update:
    return Update(family, ADMM(steps) if prior == "tv" else None)
