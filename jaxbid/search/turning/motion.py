"""Finding a camera's motion, from coarse to fine, and the PSFs that it gives."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbid.inference.fitting import fit_levels, prepare
from jaxbid.inference.posterior import Status
from jaxbid.measure.kernels import bright, centred, centroid, enlarged, likeness
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Measurements
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.scipy_parts import ndimage
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.forward.poses import Poses
from jaxbid.operators.patches import cell_centres
from jaxbid.operators.space import Shape
from jaxbid.presets.posing import posed
from jaxbid.presets.recipe import Recipe
from jaxbid.runtime.programs import Program
from jaxbid.search.turning.patches import View, strongest

# By the side of the density's support, the side of a patch and their number. Each has a compiled program.
_LAYOUTS = {17: (60, 16), 31: (96, 25), 63: (192, 16)}
# One step of the turn moves the corners of the frame by this many pixels.
_STRIDE = 1.5
# The factors by which the levels are shrunk, for a support of 31.
_FACTORS = (3, 2, 1)
# What is fainter than this share of a PSF's peak is a ripple of the interpolation.
_RIPPLE = 0.02
# PSFs whose correlation is greater than this are one blur. Those of a turn that matters are under 0.9.
_ALIKE = 0.94


class Motion(NamedTuple):
    """A density over poses, on pixels that are `factor` times as large as those of `frame`."""

    density: Float[np.ndarray, "turns height width"]
    factor: int
    frame: Shape

    @property
    def step(self) -> float:
        return _STRIDE * self.factor / (math.hypot(*self.frame) / 2)

    def grid(self) -> PSFGrid:
        """So dense that neighbours differ by about a pixel."""
        side = self.density.shape[-1]
        centres = tuple(cell_centres(n, 9 if side * self.factor < 40 else 17) for n in self.frame)
        places = (np.array(list(itertools.product(*centres))) - np.subtract(self.frame, 1) / 2) / self.factor
        poses = Poses(*(np.asarray(each, np.float32) for each in (self.density, places, self.step)))
        psfs = [bright(each, _RIPPLE) for each in np.asarray(_PSFS(poses, side=side + side // 2 | 1), float)]
        psfs = np.stack([enlarged(each / each.sum(), self.factor) for each in psfs])
        return PSFGrid(psfs.reshape(*map(len, centres), *psfs.shape[1:]), centres)

    def turns(self) -> bool:
        """Whether the PSFs of opposite corners differ."""
        psfs = self.grid().psfs
        return min(likeness(psfs[0, 0], psfs[-1, -1]), likeness(psfs[0, -1], psfs[-1, 0])) < _ALIKE

    def rescaled(self, factor: int, side: int) -> "Motion":
        """Centred, so that no part of the picture is moved."""
        shape, growth = np.array([side // 2 | 1, side, side]), self.factor / factor
        source = ndimage.gaussian_filter(self.density, 0.4 * math.sqrt(max(growth**-2 - 1, 0)))
        start = np.floor_divide(source.shape, 2) + centroid(source) - shape // 2 / growth
        density = ndimage.map_coordinates(
            source, np.indices(shape.tolist()) / growth + start[:, None, None, None], order=1
        )
        return Motion(density / density.sum(), factor, self.frame)


class Tracker(NamedTuple):
    """The recipe on patches of one picture. Each method gives `None` if a fit diverges."""

    recipe: Recipe
    view: View
    curve: ToneCurve
    measured: Measurements

    def estimated(self, psf: Pixels) -> Motion | None:
        """From the one PSF that suits the picture best; `None` too if it soon shows no turn."""
        base = math.ceil(max(psf.shape) / 32)
        turns = np.exp(-0.5 * (np.arange(-3 * base, 3 * base + 1) / base) ** 2)
        motion = Motion(np.multiply.outer(turns, psf), 1, self.view.frame)
        factors = [base * each for each in _FACTORS] + [math.ceil(base / 2)] * (base > 1)
        for factor in factors:
            side = next((each for each in _LAYOUTS if (each + 1) * factor >= 31 * base), max(_LAYOUTS))
            motion = motion and self.refined(motion.rescaled(factor, side), is_finest=factor == factors[-1])
            # Past the usual support the finer levels take seconds each, and a coarse one shows enough.
            if base > 1 and motion and not motion.turns():
                return None
        return motion

    def refined(self, motion: Motion, *, is_finest: bool = True) -> Motion | None:
        patches = strongest(self.view, self.curve, motion.factor, *_LAYOUTS[motion.density.shape[-1]])
        stage = posed(
            self.recipe, self.measured, motion.density, patches.places, motion.step, is_finest=is_finest
        )
        *_, posterior = fit_levels(prepare(stage.model, patches.values, stage.method, patches.weight))
        density = centred(np.asarray(posterior.psf.mean, float))
        return motion._replace(density=density) if Status(int(posterior.status)).ok else None


def _psfs(poses: Poses, side: int) -> Float[Array, "places side side"]:
    return poses.psfs((side, side))


_PSFS = Program(_psfs, "side")
