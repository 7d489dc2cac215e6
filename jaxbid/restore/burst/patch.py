"""One patch of a burst: the frames' PSFs there, what has moved there, and the sum of the frames so far."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbid.inference.fitting import fit_levels
from jaxbid.inference.posterior import Status
from jaxbid.measure.kernels import centroid, second_moments
from jaxbid.measure.photons import COARSEST_GRAIN, Light
from jaxbid.measure.pixels import Pixels, Window
from jaxbid.measure.plane import NO_CLIPPING, Plane
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.statistics import binned, patched, quiet_noise
from jaxbid.presets import frames as stages
from jaxbid.presets.padding import padded_inputs
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Stage
from jaxbid.restore.burst.agreement import Match, agreement, flaws
from jaxbid.restore.burst.coadd import CoAdd, Colours
from jaxbid.restore.burst.frame import Frame

# Until a PSF has been fitted to a patch, it may be this many times worse than a good one.
ROUGH = 3.0
# The gaps of the first frames are filled this often, each time from a sharper scene.
_FILLINGS = 3
# A patch has PSFs of its own if its edges in every direction have this many times the power of its noise.
_EDGES = 4.0
# Where the frames keep less detail than they do on average, the noise may rise this much to make up for it.
_LIFT = 1.3


class Sight(NamedTuple):
    """What a frame shows in a patch, in the reference's pose and exposure."""

    values: Colours
    psf: Pixels
    precision: float
    clip_level: float

    @property
    def grey(self) -> Pixels:
        return self.values.mean(0)


class Patch:
    """`light` and `scene` describe the mean of the reference's channels. Precisions are relative to its."""

    def __init__(
        self, window: Window, inside: Pixels, reference: Frame, scene: Plane, light: Light, recipe: Recipe
    ) -> None:
        self.window, self._inside, self._reference = window, inside, reference
        self._scene, self._light, self._recipe = scene, light, recipe
        self.psf, own = reference.psf, self.sight(reference, is_grey=True)
        self._grey, plane = own.grey, self._plane(own.grey, own.clip_level)
        self._gain, levelled = plane.levelling(), plane.levelled()
        self._measured = replace(levelled.measure(), grain=_grain(levelled.with_holes()))
        self.edges, self.agreeing = _weakest_edges(self._grey, light), 1.0
        self._is_wary = False
        self.sum = CoAdd(len(reference.request.image), inside.shape)

    @property
    def has_edges(self) -> bool:
        return self.edges > _EDGES

    def sight(self, frame: Frame, *, is_grey: bool = False) -> Sight:
        values = frame.cut(self.window, is_grey=is_grey) * self._inside
        return Sight(values, frame.psf, frame.precision / self._reference.precision, frame.clip_level())

    def agreement(self, sight: Sight, slack: float = 1.0) -> Match:
        return agreement((self._grey, sight.grey), (self.psf, sight.psf), self._light, sight.precision, slack)

    def fitted_together(self, sights: Sequence[Sight]) -> list[Sight]:
        """The reference comes first."""
        planes = [self._plane(sights[0].grey, sights[0].clip_level), *map(self._trusted, sights[1:])]
        # The reference stands in for a frame that shows too little, which keeps the program's shape.
        order = [index * _shows_enough(plane) for index, plane in enumerate(planes)]
        starts, precisions = zip(*((sights[at].psf, sights[at].precision) for at in order), strict=True)
        stage = stages.together(self._recipe, self._measured, starts, precisions)
        if (psfs := self._fit(stage, [planes[at] for at in order])) is None:
            return list(sights)
        self.psf = psfs[0]
        return [each._replace(psf=psfs[at]) if order[at] == at else each for at, each in enumerate(sights)]

    def fitted_beside(self, sight: Sight, *, is_rough: bool = False) -> Sight:
        """Against the sum so far, or else the reference. A PSF that `is_rough` cannot tell what has moved."""
        known, values = self.psf, self._grey
        if self.sum.precision:
            known = self.sum.psf(self.psf.shape, self.psf if self._is_wary else None)
            values = self.sum.frame(known, 2.0).mean(0) + 0 * self._grey
        plane = self._plane(sight.grey, sight.clip_level) if is_rough else self._trusted(sight)
        stage = stages.beside(self._recipe, self._measured, known, sight.psf)
        psfs = self._fit(stage, [self._plane(values, self._reference.clip_level()), plane])
        return sight if psfs is None else sight._replace(psf=psfs[1])

    def begin(self, sights: Sequence[Sight], *, is_wary: bool) -> list[float]:
        """Sum up the first frames, with the reference first. Returns the precision that each has here.

        The gaps are filled from the reference, so what has moved is shown once, and as that shows it.
        If the patch `is_wary`, all that a frame differs from the reference by counts as its noise.
        """
        own, *others = sights
        self._is_wary, found = is_wary, list(map(self.agreement, others))
        if len(others) > 1 and (is_flaw := self._flaws(others, found)).any():
            own = own._replace(values=np.where(is_flaw, np.nan, own.values))
            self._grey = own.grey
            found = list(map(self.agreement, others))
        self.agreeing = float(np.median([each.share for each in found] or 1))
        found = [Match(np.ones_like(self._grey), 1.0, 1.0), *found]
        precisions = list(map(self._precision, sights, found))
        scene = np.asarray(fft.rfft2(np.stack([patched(each) for each in own.values])))
        for _ in range(_FILLINGS):
            self.sum = CoAdd(len(scene), self._inside.shape)
            for sight, each, precision in zip([own, *others], found, precisions, strict=True):
                self.sum.add(sight.values, each.trust, sight.psf, precision, scene)
            scene = self.sum.scene()
        return precisions

    def add(self, sight: Sight) -> float:
        """Returns the precision that the frame has here."""
        precision = self._precision(sight, found := self.agreement(sight))
        self.sum.add(sight.values, found.trust, sight.psf, precision, self.sum.scene())
        return precision

    def merged(self, psf: Pixels | None) -> Colours:
        """The frames as one, under this PSF, or else under the reference's own."""
        if psf is not None:
            # Estimated PSFs may all have drifted one way, and in each patch another.
            is_estimated = self._reference.request.psf is None
            return self.sum.frame(psf, _LIFT, (centroid(self.psf) * is_estimated).tolist())
        # The noise rises to no more than the reference's, and only where there is detail to be kept.
        clarity = self.sum.clarity(float(np.mean(self._light.variance(patched(self._grey)))))
        return self.sum.frame(self.psf, 1 + clarity**2 * self.sum.precision**0.5)

    def _flaws(self, others: Sequence[Sight], found: Sequence[Match]) -> Bool[np.ndarray, "..."]:
        def mutual() -> Pixels:
            pairs = (
                ((a.grey, b.grey), (a.psf, b.psf), self._light, b.precision, 1.0) for a, b in pairwise(others)
            )
            return np.min([agreement(*each).trust for each in pairs], 0)

        width = max(float(np.trace(second_moments(each.psf))) for each in others) ** 0.5
        return flaws([each.trust for each in found], mutual, width)

    def _precision(self, sight: Sight, found: Match) -> float:
        """A frame that is mostly filled in must not pass for a whole one."""
        is_seen = np.isfinite(self._grey)
        shown = (np.sum(found.trust * (is_seen & np.isfinite(sight.grey))) + 1e-3) / (is_seen.sum() + 1e-3)
        return sight.precision * float(shown) / (found.misfit if self._is_wary else 1)

    def _plane(self, grey: Pixels, clip_level: float) -> Plane:
        values, level = np.nan_to_num(grey), min(0.98 * clip_level, NO_CLIPPING)
        weight = np.isfinite(grey).astype(np.float32)
        plane = self._scene._replace(
            values=values, weight=weight, is_clipped=values >= level, clip_level=level
        )
        return plane._replace(noise=None).without_lamps()

    def _trusted(self, sight: Sight) -> Plane:
        return self._plane(
            np.where(self.agreement(sight, ROUGH).trust > 0.5, sight.grey, np.nan), sight.clip_level
        )

    def _fit(self, stage: Stage, planes: Sequence[Plane]) -> list[Pixels] | None:
        if not all(map(_shows_enough, planes)):
            return None
        black = self._scene.black if self._scene.curvature else 0.0
        values = np.stack([(plane.values - black) * self._gain for plane in planes], dtype=np.float32)
        weights = np.stack([np.asarray(plane.weight) for plane in planes], dtype=np.float32)
        *_, posterior = fit_levels(padded_inputs(stage, values, weights, None))
        return list(np.asarray(posterior.psf.mean, float)) if Status(int(posterior.status)).ok else None


def _shows_enough(plane: Plane) -> bool:
    return bool(np.mean(np.asarray(plane.weight)) > 0.1)


def _grain(grey: Pixels) -> float:
    """Demosaicing and compression smooth the finest noise away, which larger pixels show."""
    return min(2 * quiet_noise(binned(grey, 2)) / (quiet_noise(grey) + 1e-30), COARSEST_GRAIN)


def _weakest_edges(grey: Pixels, light: Light) -> float:
    """The power of the steps along the direction that has the least, over that of the noise."""
    small = binned(patched(grey), 4)
    steps = np.array(np.gradient(small)).reshape(2, -1)
    noise = np.mean(light.variance(small)) / 32 + 1e-30
    return max(float(np.linalg.eigvalsh(steps @ steps.T / small.size)[0] / noise), 0.0)
