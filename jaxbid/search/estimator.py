"""Running the recipe on a window of an image, on arrays of a few standard shapes."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxbid.inference.fitting import Inputs, builders, fit_levels
from jaxbid.inference.posterior import Status
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Plane
from jaxbid.operators.space import Shape
from jaxbid.presets.padding import padded_inputs, standard_side
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.staging import unknown_psf, with_model
from jaxbid.runtime.pool import ahead

# By number of axes, and then by the largest support that each serves, the sides of the standard canvases.
# A larger one has more edges to find a PSF from, and takes longer.
_CANVASES = {1: {127: 2**14}, 2: {31: 432, 63: 640, 95: 768, 127: 864}, 3: {31: 96}}
# A window is cut to this share of its side rather than take the next canvas, which may cost twice as much.
_KEPT = 0.94


def window_shape(support: Shape) -> Shape:
    """That of the largest window from which a PSF with this support is estimated."""
    canvas = next((side for most, side in _CANVASES[len(support)].items() if max(support) <= most), 0)
    return tuple(max(canvas - k + 1, 5 * k * (canvas == 0)) for k in support)


def prepared(window: Plane, mean: float | None = None) -> Plane:
    """As the estimator and the judge see it."""
    return window.without_spikes().levelled(mean)


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """The recipe, for an image of the shape `frame`, or for any smaller one on the same programs."""

    recipe: Recipe
    frame: Shape
    spacing: tuple[float, ...] | None = None

    def __call__(
        self,
        window: Plane,
        support: Shape,
        schedule: str = "usual",
        start: Pixels | None = None,
        coarsest: float = 1.0,
        *,
        under_way: Callable[[], None] = lambda: None,
    ) -> Pixels | None:
        """The PSF, unless the fit diverged. From a `start`, it begins on pixels of the size `coarsest`.

        `under_way` is called once the first level runs, when other work no longer holds it up.
        """
        inputs = self._inputs(window, support, schedule, start, coarsest)
        # The finer levels are compiled while the first one is.
        ahead((inputs.observed.shape, support, start is None or coarsest), builders(inputs))
        first = next(levels := fit_levels(inputs))
        under_way()
        *_, posterior = first, *levels
        psf = np.asarray(posterior.psf.mean, float)
        return psf / psf.sum() if Status(int(posterior.status)).ok and psf.sum() > 0 else None

    def halved(self) -> "Estimator":
        """For all shrunken copies of the image."""
        return dataclasses.replace(self, frame=tuple(side // 2 for side in self.frame))

    def _inputs(
        self, window: Plane, support: Shape, schedule: str, start: Pixels | None, coarsest: float
    ) -> Inputs:
        stage = self.recipe.stage(window.measure(), schedule)
        psf, method = unknown_psf(stage.model.psf, support, start), stage.method
        if psf.start is not None and method.pyramid is not None:
            pyramid = dataclasses.replace(method.pyramid, smallest=0.99 * max(support) / coarsest)
            stage = dataclasses.replace(stage, method=dataclasses.replace(method, pyramid=pyramid))
        shape = map(min, window_shape(support), self.frame)
        sides = [n + k - 1 for n, k in zip(shape, support, strict=True)]
        # A square canvas wastes a little on every run, but one program then serves most images.
        sides = [max(sides) if 1.6 * side > max(sides) else side for side in sides]
        sides = [standard_side(math.ceil(_KEPT * side), coarse=True) for side in sides]
        frame = tuple(side - k + 1 for side, k in zip(sides, support, strict=True))
        stage = with_model(stage, psf=psf, spacing=self.spacing)
        window = window.window(frame)
        return padded_inputs(stage, window.values, window.weight, frame)
