"""The blind recipe for several frames of one scene, each with a PSF of its own."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxbid.annotations import Pixels
from jaxbid.inference.solvers.projected import Projected
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forward.frames import Frames
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.psf.unknown import Trail
from jaxbid.presets.recipe import CONTRAST, Recipe, among_frames
from jaxbid.presets.stage import Stage

# A frame of this relative precision has no say in the image.
_MUTE = 1e-4


def together(
    recipe: Recipe, measured: Measurements, starts: Sequence[Pixels], shares: Sequence[float]
) -> Stage:
    """Refines all PSFs and the image. `shares` are the frames' precisions, relative to what was measured."""
    return _stage(
        recipe, measured, [PSF(start=each) for each in starts], shares, 10, Projected(15, momentum=0.6)
    )


def beside(recipe: Recipe, measured: Measurements, known: Pixels, start: Pixels) -> Stage:
    """Finds the second frame's PSF, while the first frame, whose PSF is known, alone makes the image."""
    return _stage(recipe, measured, [known, PSF(start=start)], [1.0, _MUTE], 3, Projected(50, momentum=0.0))


def _stage(
    recipe: Recipe,
    measured: Measurements,
    psfs: Sequence[PSF | Pixels],
    shares: Sequence[float],
    sweeps: int,
    solver: Projected,
) -> Stage:
    single = Recipe(recipe.prior).stage(measured)
    assert isinstance(single.model.psf, PSF)
    trail, precision = single.model.psf.prior, np.asarray(single.model.noise.precision)
    assert isinstance(trail, Trail)
    schedule, view = among_frames(0.95 * measured.noise * CONTRAST / measured.contrast, measured.grain)
    tables = {name: table[-sweeps:] for name, table in schedule.tables().items()}
    anneal = {name: table for name, table in tables.items() if name.startswith("method")}
    # The split's stiffness is a share of the weight of all frames.
    anneal["method.image.solver.stiffness"] /= sum(shares)
    blurs = []
    for index, (psf, share) in enumerate(zip(psfs, shares, strict=True)):
        anneal[f"psf.noise.{index}.precision"] = tables["noise.precision"]
        if isinstance(psf, PSF):
            psf = dataclasses.replace(psf, prior=dataclasses.replace(trail, strength=share * trail.strength))
            anneal |= {
                name.replace("psf", f"psf.psfs.{index}"): table
                for name, table in tables.items()
                if name.startswith("psf")
            }
        blurs.append(psf)
    frames = Frames(blurs, noise=[GaussianNoise(share * precision) for share in shares])
    update = dataclasses.replace(single.method.psf, solver=solver, view=view)
    method = dataclasses.replace(single.method, psf=update, iterations=sweeps, pyramid=None, anneal=anneal)
    return Stage(Model(single.model.image, frames, single.model.noise, boundary="periodic"), method)
