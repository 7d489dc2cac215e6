"""The blind recipe, with a density over the camera's poses in the place of its PSF."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxbid.inference.methods.method import Update
from jaxbid.inference.solvers.projected import Projected
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF
from jaxbid.model.forward.poses import Poses
from jaxbid.model.forward.views import Gradients
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Stage

# Factors on the recipe's tables. A trail through three axes is fainter, and only the far patches tell its
# turns apart, so it needs more holding together.
_FACTORS = {"psf.prior.ridge": 2.0, "psf.prior.sparsity": 1.5, "noise.precision": 0.75}
# For the same reason it takes more steps, and longer strides.
_STEPS, _MOMENTUM = 40, 0.72


def posed(
    recipe: Recipe,
    measured: Measurements,
    start: Float[np.ndarray, "turns height width"],
    places: Float[np.ndarray, "patches 2"],
    step: float,
    *,
    is_finest: bool,
) -> Stage:
    """One level of the pyramid, on patches that wrap round, with a mask that hides their rims."""
    stage = recipe.stage(measured)
    method, psf = stage.method, stage.model.psf
    assert method.pyramid is not None and isinstance(psf, PSF)
    coarse = {
        name: table for name, table in method.pyramid.anneal.items() if not name.startswith("method.psf")
    }
    tables = {
        name.replace("psf.prior", "psf.density.prior"): _FACTORS.get(name, 1) * table
        for name, table in (method.anneal | ({} if is_finest else coarse)).items()
    }
    update = Update("point", Projected(_STEPS, momentum=_MOMENTUM), Gradients(0.3 if is_finest else 0.2, 0.2))
    poses = Poses(dataclasses.replace(psf, size=start.shape, start=start), places, step)
    return Stage(
        dataclasses.replace(stage.model, psf=poses, boundary="periodic"),
        dataclasses.replace(method, psf=update, pyramid=None, anneal=tables),
    )
