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

# The variance of the Gaussian from which Babacan et al. start.
PRINTED_START = 4.0


def smooth_psf(
    prior: Prior | None = None, start_variance: float = PRINTED_START, constraints: str | Iterable[str] = ()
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
