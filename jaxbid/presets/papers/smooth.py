"""The stage that finds a smooth PSF, such as defocus or seeing, for data in 0..255."""

from collections.abc import Iterable

from jaxbid.inference.methods.method import Method, Update
from jaxbid.inference.solvers.projected import Projected
from jaxbid.model.constraints import as_constraints
from jaxbid.model.declaration import PSF, Latent, Model
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.model.priors.catalogue import SAR
from jaxbid.model.priors.filtered import Prior
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.presets.stage import Stage


def smooth_psf(
    prior: Prior | None = None, start_variance: float = 4.0, constraints: str | Iterable[str] = ()
) -> PSF:
    """A prior that grows with the image, and so offsets the image prior's preference for no blur."""
    prior = SAR(exponent=0.15, per_observation=True) if prior is None else prior
    return PSF(
        21,
        prior,
        start=GaussianPSF(start_variance**0.5),
        constraints=(*as_constraints(constraints), "simplex"),
    )


def psf_stage(prior: Prior | Latent, psf: PSF, update: Update, psf_family: str = "point") -> Stage:
    """Alternate between the image, as `update` says, and the PSF."""
    # The PSF moves in proportion to the noise variance, so this holds it near 6 whatever the data have.
    noise = GaussianNoise(Gamma(mean=0.8 / 6, confidence=0.8))
    method = Method(update, Update(psf_family, Projected(20)), latent=update, iterations=80, record=False)
    return Stage(Model(prior, psf, noise), method)
