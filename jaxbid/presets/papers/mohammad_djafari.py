"""Mohammad-Djafari: JMAP, BEM and VBA for sparse scenes, under a Gaussian or a Student-t prior on pixels."""

import dataclasses

import numpy as np

from jaxbid.inference.methods.method import Method, Update
from jaxbid.inference.solvers.cg import CG
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.penalties import Square
from jaxbid.model.priors.catalogue import SAR, StudentT
from jaxbid.model.priors.filtered import Prior
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Stage


def mohammad_djafari(prior: str, image_family: str, psf_family: str, /) -> Preset:
    """JMAP keeps no covariance, BEM that of the image, and VBA that of the PSF as well."""
    if prior == "gaussian":
        image, solver, seeking, restoring = Prior("identity", Square()), None, np.full(50, 0.03), None
    else:
        # High noise at first merges each star's pixels into one, which leaves its shape to the PSF.
        image, solver = StudentT(scale=0.002), CG(15, preconditioner="diagonal")
        seeking, restoring = np.geomspace(1.0, 0.03, 50), np.geomspace(0.5, 0.03, 25)
    model = Model(image, PSF(21, SAR(exponent=0.02, per_observation=True), start=GaussianPSF(1.5)))
    sweep = ("precisions:image", "image", "psf", "bounds", "precisions:psf", "precisions:noise")
    method = Method(
        Update(image_family, solver), Update(psf_family), sweep=sweep, iterations=50, record=False
    )
    find = Stage(model, dataclasses.replace(method, tempering=seeking))
    restore = Stage(model, dataclasses.replace(method, tempering=restoring), keeps_psf=True)
    return Preset([find, restore], span=1.0, zero="median")
