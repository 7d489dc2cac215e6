"""Running a recipe's own fit, for a signal, a volume or a declared prior, on a few standard shapes."""

import dataclasses
import math

import numpy as np

from jaxbid.annotations import Pixels
from jaxbid.inference.fitting import builders, fit_levels
from jaxbid.inference.posterior import Status
from jaxbid.measure.plane import Plane
from jaxbid.operators.space import Shape
from jaxbid.presets.padding import padded_inputs, standard_side
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import unknown_psf, with_model
from jaxbid.runtime.threads import ahead

# By number of axes, and then by the largest support that each serves, the sides of the standard canvases.
# A larger one has more edges to find a PSF from, and takes longer.
_CANVASES = {
    1: {31: 2**14, 63: 2**14, 127: 2**14},
    2: {31: 432, 63: 640, 95: 768, 127: 864},
    3: {15: 96, 31: 96},
}
# A window is cut to this share of its side rather than take the next canvas, which may cost twice as much.
_KEPT = 0.94


def standard_support(frame: Shape, least: float) -> Shape:
    """The first standard support from this side up, within a third of the image."""
    sides = _CANVASES[len(frame)]
    return tuple(min(next((side for side in sides if side >= least), max(sides)), n // 3 | 1) for n in frame)


def first_support(frame: Shape) -> Shape:
    """A support that is large against the image fills with haze, so a small image starts with less."""
    return tuple(min(k, max(n // 8 | 1, 11)) for k, n in zip(standard_support(frame, 0), frame, strict=True))


def window_shape(support: Shape) -> Shape:
    """That of the largest window from which a PSF with this support is estimated."""
    canvas = next((side for most, side in _CANVASES[len(support)].items() if max(support) <= most), 0)
    return tuple(max(canvas - k + 1, 5 * k * (canvas == 0)) for k in support)


def prepared(plane: Plane, support: Shape, psf: Pixels | None = None) -> Plane:
    """The window with the strongest edges, as a recipe's fit and a spectrum need it."""
    return plane.without_lamps().window(window_shape(support)).without_spikes(psf).levelled()


def fitted(recipe: Recipe, window: Plane, support: Shape, spacing: tuple[float, ...] | None) -> Pixels | None:
    """The PSF, unless the fit diverged."""
    stage = recipe.stage(window.measure())
    psf, method = unknown_psf(stage.model.psf, support, None), stage.method
    if psf.start is not None and method.pyramid is not None:
        pyramid = dataclasses.replace(method.pyramid, smallest=0.99 * max(support))
        stage = dataclasses.replace(stage, method=dataclasses.replace(method, pyramid=pyramid))
    sides = [n + k - 1 for n, k in zip(window.values.shape, support, strict=True)]
    # A square canvas wastes a little on every run, but one program then serves most images.
    sides = [max(sides) if 1.6 * side > max(sides) else side for side in sides]
    sides = [standard_side(math.ceil(_KEPT * side), coarse=True) for side in sides]
    frame = tuple(side - k + 1 for side, k in zip(sides, support, strict=True))
    window = window.window(frame)
    inputs = padded_inputs(with_model(stage, psf=psf, spacing=spacing), window.values, window.weight, frame)
    # The finer levels are compiled while the first one is.
    ahead((frame, support), builders(inputs))
    *_, posterior = fit_levels(inputs)
    found = np.asarray(posterior.psf.mean, float)
    return found / found.sum() if Status(int(posterior.status)).ok and found.sum() > 0 else None
