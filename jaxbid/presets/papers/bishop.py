"""Bishop, Molina and Hopgood: blind restoration under a SAR prior whose variance differs by region."""

from jaxtyping import ArrayLike

from jaxbid.inference.methods.method import Method, Update
from jaxbid.inference.solvers.cg import CG
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.model.priors.catalogue import SAR
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.presets.papers.smooth import psf_stage, smooth_psf
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Stage


def nonstationary(*, regions: str | int | ArrayLike = 4, printed: bool = False) -> Preset:
    """Algorithm 1, with points.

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
        update = Update("point", CG(5, preconditioner="none"))
        method = Method(update, update, iterations=384, tolerance=0.0)
        return Preset([Stage(Model(image, psf, noise), method)], span=255.0, zero="zero", judged=True)
    psf = smooth_psf(SAR(exponent=0.13, per_observation=True))
    # A restored block shows a small part of its true variance, which the small exponent makes up for. Its
    # finest detail is ringing, which would feed itself if the variances were not read off a smoothed copy.
    local = SAR(Gamma(1 / 200, confidence=0.01), exponent=1 / 60, smoothing=1.0, **layout)
    method = Method(Update("point", CG(30)), iterations=4, tolerance=3e-4)
    restore = Stage(Model(local, psf), method, keeps_psf=True, measured="noise")
    return Preset([psf_stage(image, psf, Update("point", CG(2))), restore], span=255.0, judged=True)
