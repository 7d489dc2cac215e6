"""Taking the frames of a burst in, one after another, into sums that do not grow with their number."""

import functools
from collections.abc import Sequence
from contextlib import closing

import numpy as np

from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Plane
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Adaptive, Stage
from jaxbid.restore.burst.coadd import CoAdd, Colours
from jaxbid.restore.burst.frame import Frame
from jaxbid.restore.burst.layout import Layout
from jaxbid.restore.burst.patch import ROUGH, Patch
from jaxbid.restore.burst.trust import are_complementary
from jaxbid.runtime.progress import Report
from jaxbid.runtime.threads import in_order, side_by_side

# A frame that agrees with the reference on less than this share of the edges is left out.
_AGREEING = 0.5


class Merger:
    """The PSFs are found in the patch with the best edges, and go on from there in the others.

    Without a `recipe` they are known.

    Attributes:
        is_pinned: Whether the PSFs are known or pin each other down. If not, they only tell the frames apart.
    """

    def __init__(self, reference: Frame, scene: Plane, recipe: Recipe | Stage | Adaptive | None) -> None:
        self.reference, self._is_blind = reference, recipe is not None
        self._is_free = isinstance(recipe, Recipe) and recipe.is_free
        self.is_pinned = self._is_diverse = False
        self._layout = Layout.of(reference.request.frame, reference.psf.shape)
        patch = functools.partial(
            Patch,
            inside=self._layout.inside(),
            reference=reference,
            scene=scene,
            light=scene.light(),
            recipe=recipe if isinstance(recipe, Recipe) else Recipe(),
        )
        self._patches = side_by_side(patch, self._layout.windows())
        self._best = max(self._patches, key=lambda each: each.edges)

    def admit(self, frame: Frame) -> str | None:
        """Find the frame's pose and its PSF. Returns why it cannot be used, if so."""
        reference, best = self.reference, self._best
        if not frame.locate(reference):
            return "does not show the same scene as the others"
        if self._is_blind:
            frame.psf = best.fitted_beside(best.sight(frame, is_grey=True), is_rough=True).psf
            frame.centre(reference)
        frame.settle(reference)
        if best.agreement(best.sight(frame, is_grey=True), ROUGH).share < _AGREEING:
            return "differs from the others in a way that no shift, turn or blur explains"
        return None

    def begin(self, others: Sequence[Frame], report: Report) -> list[float]:
        """Fit the reference and the best of the others together. Returns the precision that each has."""
        frames, best = [self.reference, *others], self._best
        if self._is_blind and others:
            fitted = best.fitted_together([best.sight(each, is_grey=True) for each in frames])
            for frame, sight in zip(frames, fitted, strict=True):
                frame.psf = sight.psf
            side_by_side(lambda frame: frame.settle(self.reference), others)
        self._is_diverse = are_complementary([each.psf for each in frames])
        self.is_pinned = not self._is_blind or (self._is_free and self._is_diverse)

        def begun(patch: Patch) -> list[float]:
            patch.psf, sights = self.reference.psf, [patch.sight(each) for each in frames]
            sights = patch.fitted_together(sights) if others and self._refits(patch) else sights
            return patch.begin(sights, is_wary=not self.is_pinned)

        precisions = []
        with closing(in_order(begun, self._patches)) as patches:
            for each in patches:
                precisions.append(each)
                report(len(precisions) / len(self._patches), "merging the frames")
        self.reference.psf = best.psf
        return np.mean(precisions, 0).tolist()

    def add(self, frame: Frame) -> float:
        """Returns the precision that the frame has."""

        def added(patch: Patch) -> float:
            sight = patch.sight(frame)
            return patch.add(patch.fitted_beside(sight) if self._refits(patch) else sight)

        return float(np.mean(side_by_side(added, self._patches)))

    def sharpest_psf(self) -> Pixels:
        """That under which the merged frame has white noise, on average over the patches with edges."""
        mean = CoAdd(0, self._layout.canvas)
        for patch in filter(self._refits, self._patches) if self._is_blind else self._patches:
            mean.power += patch.sum.power / patch.sum.precision
            mean.precision += 1
        sides = zip(self.reference.psf.shape, self._layout.frame, strict=True)
        support = tuple(min(3 * side // 2 | 1, n - 1 | 1) for side, n in sides)
        return mean.psf(support, None if self._is_diverse else self.reference.psf)

    def merged(self, psf: Pixels | None) -> Colours:
        """The scene under this PSF, or else under the reference's own in each patch."""
        image = np.zeros(self.reference.request.image.shape, np.float32)
        for patch in self._patches:
            place, own, share = self._layout.share(patch.window)
            image[:, *place] += share * patch.merged(psf)[:, *own]
        return image

    @property
    def agreeing(self) -> float:
        """The share of the edges on which the first frames agree with the reference."""
        shares, edges = zip(*((each.agreeing, each.edges + 1e-9) for each in self._patches), strict=True)
        return float(np.average(shares, weights=np.sqrt(edges)))

    def _refits(self, patch: Patch) -> bool:
        return self._is_blind and (patch.has_edges or patch is self._best)
