"""Overlapping patches of a burst, in each of which a frame has one PSF, and the frames are summed."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbid.annotations import Pixels, Window
from jaxbid.inference.fitting import fit_levels
from jaxbid.inference.posterior import Status
from jaxbid.measure.kernels import centroid, reach, second_moments
from jaxbid.measure.photons import COARSEST_GRAIN, Light
from jaxbid.measure.plane import NO_CLIPPING, Plane
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.statistics import binned, patched, quiet_noise
from jaxbid.operators.space import Shape
from jaxbid.presets import frames as stages
from jaxbid.presets.padding import padded_inputs, standard_side
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Stage
from jaxbid.restore.burst.coadd import CoAdd, Colours
from jaxbid.restore.burst.frames import Frame
from jaxbid.restore.burst.matching import Match, agreement, flaws

# The sides of the supports. Each has compiled programs of its own.
_SUPPORTS = (41, 63, 95, 127)
# The other frames are more blurred than the reference, so they get this many times its room.
_ROOM = 1.8
# A patch is this many supports wide. A smaller one follows the blur more closely, but has fewer edges.
_WIDTH, _NARROWEST, _WIDEST = 9, 432, 1024
# A picture of up to this many patches along each axis is taken whole.
_WHOLE = 1.8


def support_for(psf: Pixels, frame: Shape) -> Shape:
    """For all frames, from the reference's PSF."""
    extent = 2 * int(reach(psf, 0.95).max()) + 1
    side = next((side for side in _SUPPORTS if side >= _ROOM * extent), _SUPPORTS[-1])
    return tuple(max(min(side, n // 4 | 1), min(extent, n - 1 | 1)) for n in frame)


class Patching(NamedTuple):
    """Periodic canvases over the reference. Their rims stay unobserved, so that no light wraps round."""

    frame: Shape
    canvas: Shape
    rim: Shape
    starts: tuple[Shape, ...]

    @staticmethod
    def of(frame: Shape, support: Shape) -> "Patching":
        usual = standard_side(min(max(_WIDTH * max(support), _NARROWEST), _WIDEST))
        rim, canvas, starts = tuple(3 * side // 8 for side in support), [], []
        for n, side, edge in zip(frame, support, rim, strict=True):
            if n + 2 * edge <= _WHOLE * usual:
                canvas.append(standard_side(n + 2 * edge))
                starts.append((-((canvas[-1] - n) // 2),))
            else:
                canvas.append(width := max(usual, standard_side(4 * side)))
                count = math.ceil((n + 2 * edge - width) / (width - 2 * side)) + 1
                starts.append(tuple(np.linspace(-edge, n + edge - width, count).round().astype(int).tolist()))
        return Patching(frame, tuple(canvas), rim, tuple(starts))

    def windows(self) -> list[Window]:
        return [
            tuple(slice(at, at + side) for at, side in zip(corner, self.canvas, strict=True))
            for corner in itertools.product(*self.starts)
        ]

    def inside(self) -> Pixels:
        """1 within the rim of a canvas, and NaN on it."""
        inner = np.ones(np.subtract(self.canvas, np.multiply(self.rim, 2)), np.float32)
        return np.pad(inner, [(edge, edge) for edge in self.rim], constant_values=np.nan)

    def share(self, window: Window) -> tuple[Window, Window, Pixels]:
        """Where a patch lies in the reference and on its canvas, and its share of each pixel there."""
        places, shares = [], []
        for part, n, starts, edge in zip(window, self.frame, self.starts, self.rim, strict=True):
            side = part.stop - part.start
            depths = side / 2 - np.abs(np.arange(n) + 0.5 - np.add(starts, side / 2)[:, None])
            # The errors of a rim reach about as far again.
            weights = (depths > 0) * (np.clip(depths / (edge + 1) - 2, 0, 1.5) + 1e-6)
            places.append(place := slice(max(part.start, 0), min(part.stop, n)))
            shares.append((weights[starts.index(part.start)] / weights.sum(0))[place])
        own = (
            slice(at.start - part.start, at.stop - part.start)
            for at, part in zip(places, window, strict=True)
        )
        return tuple(places), tuple(own), np.outer(*shares).astype(np.float32)


# Until a PSF has been fitted to a patch, it may be this many times worse than a good one.
ROUGH = 3.0
# The gaps of the first frames are filled this often, each time from a sharper scene.
_FILLINGS = 3
# A patch has PSFs of its own if its edges in every direction have this many times the power of its noise.
_EDGES = 4.0
# Where the frames keep less detail than they do on average, the noise may rise this much to make up for it.
_LIFT = 1.3


class Cutout(NamedTuple):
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
        self.psf, own = reference.psf, self.cutout(reference, is_grey=True)
        self._grey, plane = own.grey, self._plane(own.grey, own.clip_level)
        self._gain, levelled = plane.levelling(), plane.levelled()
        self._measured = replace(levelled.measure(), grain=_grain(levelled.with_holes()))
        self.edges, self.agreeing = _weakest_edges(self._grey, light), 1.0
        self._is_wary = False
        self.sum = CoAdd(len(reference.image.pixels), inside.shape)

    @property
    def has_edges(self) -> bool:
        return self.edges > _EDGES

    def cutout(self, frame: Frame, *, is_grey: bool = False) -> Cutout:
        values = frame.cut(self.window, is_grey=is_grey) * self._inside
        return Cutout(values, frame.psf, frame.precision / self._reference.precision, frame.clip_level())

    def agreement(self, cutout: Cutout, slack: float = 1.0) -> Match:
        return agreement(
            (self._grey, cutout.grey), (self.psf, cutout.psf), self._light, cutout.precision, slack
        )

    def fitted_together(self, cutouts: Sequence[Cutout]) -> list[Cutout]:
        """The reference comes first."""
        planes = [self._plane(cutouts[0].grey, cutouts[0].clip_level), *map(self._trusted, cutouts[1:])]
        # The reference stands in for a frame that shows too little, which keeps the program's shape.
        order = [index * _shows_enough(plane) for index, plane in enumerate(planes)]
        starts, precisions = zip(*((cutouts[at].psf, cutouts[at].precision) for at in order), strict=True)
        stage = stages.together(self._recipe, self._measured, starts, precisions)
        if (psfs := self._fit(stage, [planes[at] for at in order])) is None:
            return list(cutouts)
        self.psf = psfs[0]
        return [each._replace(psf=psfs[at]) if order[at] == at else each for at, each in enumerate(cutouts)]

    def fitted_beside(self, cutout: Cutout, *, is_rough: bool = False) -> Cutout:
        """Against the sum so far, or else the reference. A PSF that `is_rough` cannot tell what has moved."""
        known, values = self.psf, self._grey
        if self.sum.precision:
            known = self.sum.psf(self.psf.shape, self.psf if self._is_wary else None)
            values = self.sum.frame(known, 2.0).mean(0) + 0 * self._grey
        plane = self._plane(cutout.grey, cutout.clip_level) if is_rough else self._trusted(cutout)
        stage = stages.beside(self._recipe, self._measured, known, cutout.psf)
        psfs = self._fit(stage, [self._plane(values, self._reference.clip_level()), plane])
        return cutout if psfs is None else cutout._replace(psf=psfs[1])

    def begin(self, cutouts: Sequence[Cutout], *, is_wary: bool) -> list[float]:
        """Sum up the first frames, with the reference first. Returns the precision that each has here.

        The gaps are filled from the reference, so what has moved is shown once, and as that shows it.
        If the patch `is_wary`, all that a frame differs from the reference by counts as its noise.
        """
        own, *others = cutouts
        self._is_wary, found = is_wary, list(map(self.agreement, others))
        if len(others) > 1 and (is_flaw := self._flaws(others, found)).any():
            own = own._replace(values=np.where(is_flaw, np.nan, own.values))
            self._grey = own.grey
            found = list(map(self.agreement, others))
        self.agreeing = float(np.median([each.share for each in found] or 1))
        found = [Match(np.ones_like(self._grey), 1.0, 1.0), *found]
        precisions = list(map(self._precision, cutouts, found))
        scene = np.asarray(fft.rfft2(np.stack([patched(each) for each in own.values])))
        for _ in range(_FILLINGS):
            self.sum = CoAdd(len(scene), self._inside.shape)
            for cutout, each, precision in zip([own, *others], found, precisions, strict=True):
                self.sum.add(cutout.values, each.trust, cutout.psf, precision, scene)
            scene = self.sum.scene()
        return precisions

    def add(self, cutout: Cutout) -> float:
        """Returns the precision that the frame has here."""
        precision = self._precision(cutout, found := self.agreement(cutout))
        self.sum.add(cutout.values, found.trust, cutout.psf, precision, self.sum.scene())
        return precision

    def merged(self, psf: Pixels | None) -> Colours:
        """The frames as one, under this PSF, or else under the reference's own."""
        if psf is not None:
            # Estimated PSFs may all have drifted one way, and in each patch another.
            is_estimated = self._reference.image.psf is None
            return self.sum.frame(psf, _LIFT, (centroid(self.psf) * is_estimated).tolist())
        # The noise rises to no more than the reference's, and only where there is detail to be kept.
        clarity = self.sum.clarity(float(np.mean(self._light.variance(patched(self._grey)))))
        return self.sum.frame(self.psf, 1 + clarity**2 * self.sum.precision**0.5)

    def _flaws(self, others: Sequence[Cutout], found: Sequence[Match]) -> Bool[np.ndarray, "..."]:
        def mutual() -> Pixels:
            pairs = (
                ((a.grey, b.grey), (a.psf, b.psf), self._light, b.precision, 1.0) for a, b in pairwise(others)
            )
            return np.min([agreement(*each).trust for each in pairs], 0)

        width = max(float(np.trace(second_moments(each.psf))) for each in others) ** 0.5
        return flaws([each.trust for each in found], mutual, width)

    def _precision(self, cutout: Cutout, found: Match) -> float:
        """A frame that is mostly filled in must not pass for a whole one."""
        is_seen = np.isfinite(self._grey)
        shown = (np.sum(found.trust * (is_seen & np.isfinite(cutout.grey))) + 1e-3) / (is_seen.sum() + 1e-3)
        return cutout.precision * float(shown) / (found.misfit if self._is_wary else 1)

    def _plane(self, grey: Pixels, clip_level: float) -> Plane:
        values, level = np.nan_to_num(grey), min(0.98 * clip_level, NO_CLIPPING)
        weight = np.isfinite(grey).astype(np.float32)
        plane = self._scene._replace(
            values=values, weight=weight, is_clipped=values >= level, clip_level=level
        )
        return plane._replace(noise=None).without_lamps()

    def _trusted(self, cutout: Cutout) -> Plane:
        return self._plane(
            np.where(self.agreement(cutout, ROUGH).trust > 0.5, cutout.grey, np.nan), cutout.clip_level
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
