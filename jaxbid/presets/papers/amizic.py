"""Amizic, Babacan, Ng, Molina and Katsaggelos: fast TV restoration through a latent image."""

from jaxbid.inference.methods.method import Method, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.cg import CG
from jaxbid.model.declaration import Latent, Model
from jaxbid.model.priors.catalogue import TV
from jaxbid.presets.papers.smooth import psf_stage, smooth_psf
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Stage

_TOLERANCE = 2e-4


def fast_tv(family: str, /) -> Preset:
    """Algorithm 1 with points, and Algorithm 2 in the spectral family. TV's strength sets the tie."""
    prior, psf = Latent(TV(exponent=0.5, floor=1.0)), smooth_psf()
    denoise = Update(family, ADMM(1))
    method = Method(Update(family), latent=denoise, iterations=500, tolerance=_TOLERANCE, record=False)
    find = psf_stage(prior, psf, denoise)
    return Preset([find, Stage(Model(prior, psf), method, keeps_psf=True)], span=255.0, judged=True)


def tv_by_cg(family: str, /) -> Preset:
    """The paper's baselines: TV on the image itself, solved by plain conjugate gradients."""
    prior, psf = TV(exponent=0.5 if family == "point" else 1.0), smooth_psf()
    update = Update(family, CG(200, tolerance=1e-2, preconditioner="none"))
    method = Method(update, iterations=500, tolerance=_TOLERANCE, record=False)
    find = psf_stage(TV(exponent=0.5, floor=0.3), psf, Update("point", CG(5)))
    return Preset([find, Stage(Model(prior, psf), method, keeps_psf=True)], span=255.0, judged=True)
