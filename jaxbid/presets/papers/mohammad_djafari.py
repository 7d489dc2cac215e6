"""Mohammad-Djafari: JMAP, BEM and VBA for sparse scenes, under a Gaussian or a Student-t prior on pixels."""

from jaxbid.inference.method import Method, Update
from jaxbid.inference.solvers.cg import CG
from jaxbid.model.catalogue import SAR, StudentT
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forms import GaussianPSF
from jaxbid.model.penalties import Square
from jaxbid.model.priors import Prior
from jaxbid.presets.preset import Preset, Stage


def mohammad_djafari(prior: str, image_family: str, psf_family: str, /) -> Preset:
    """JMAP keeps no covariance, BEM that of the image, and VBA both."""
    if prior == "gaussian":
        image, update = Prior("identity", Square()), Update(image_family)
    else:
        image, update = StudentT(scale=1e-3, dof=0.1), Update(image_family, CG(10, preconditioner="diagonal"))
    psf = PSF(21, SAR(), start=GaussianPSF(1.0))
    method = Method(update, Update(psf_family), sweep=("precisions", "image", "psf"), iterations=60)
    return Preset([Stage(Model(image, psf), method)], span=1.0, zero="median")
