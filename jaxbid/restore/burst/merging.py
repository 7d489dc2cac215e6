"""Merging the frames of a burst into one image and its PSF, the best frame first."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from jaxbid.annotations import Pixels
from jaxbid.measure.kernels import resized
from jaxbid.measure.plane import Plane
from jaxbid.model.declaration import PSF
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.operators.space import Shape
from jaxbid.presets.default import auto
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Adaptive, Stage
from jaxbid.restore.burst.coadd import CoAdd, Colours, are_complementary
from jaxbid.restore.burst.frames import Burst, Frame, ranked
from jaxbid.restore.burst.patches import ROUGH, Patch, Patching, support_for
from jaxbid.restore.estimating import settled
from jaxbid.restore.image import FrameReport, Image
from jaxbid.restore.options import Options
from jaxbid.restore.scene import Scene, Scenes
from jaxbid.runtime.progress import Report, between
from jaxbid.runtime.threads import in_order, side_by_side

_SMALLEST = 32
# One frame is a poor witness of the tone curve, so those with less than this share of the best odds are out.
_PLAUSIBLE = 1 / 3
# Under their PSFs, the frames should agree with the reference on this share of the edges.
_AGREEING = 0.7
# Frames pin each other's PSFs, which then lose only so many dB against the true ones.
_SHORTFALL = 0.05
# A note names at most this many frames.
_NAMED = 12


def merged(burst: Burst, options: Options, report: Report) -> Image:
    """With the PSF that the frames give, if that can be trusted. Otherwise the blur is found afresh."""
    options.refuse_steering("burst")
    if not burst.names:
        raise ValueError("The burst has no frames.")
    read = functools.partial(burst.frame, options=options)
    order, omissions = ranked(read, len(burst.names), between(report, 0.0, 0.07))
    image, found = read(order[0]), {index: FrameReport(omission=why) for index, why in omissions.items()}
    gathering = _Gathering(read, order, image, options, between(report, 0.07, 1.0)) if order[1:] else None
    found |= gathering.found if gathering else {}
    if gathering and sum(each.omission is None for each in found.values()) > 1:
        image, is_doubtful = gathering.image(), not gathering.is_agreed
        notes = [
            "The frames disagree over much of the picture, where only the reference was used."
        ] * is_doubtful
    else:
        found[order[0]] = FrameReport(1.0, True, (0.0, 0.0), 0.0, 1.0)
        notes, is_doubtful = (
            [f"{burst.names[order[0]]} is the only frame that could be used."],
            len(found) > 1,
        )
    total = sum(each.weight for each in found.values())
    frames = tuple(replace(found[index], weight=found[index].weight / total) for index in sorted(found))
    notes = (*image.notes, *_omissions(frames, burst.names), *notes)
    # The result has the axes of the source, where any but those of the picture have a length of 1.
    axes, lifted = burst.read(order[0]).axes, {}
    for name in ("pixels", "observed", "noise_std"):
        if np.ndim(array := getattr(image, name)):
            lifted[name] = array[(None,) * len(axes.looped)]
    return replace(image, axes=axes, frames=frames, notes=notes, is_doubtful=is_doubtful, **lifted)


def _omissions(frames: Sequence[FrameReport], names: Sequence[str]) -> list[str]:
    groups = defaultdict(list)
    for frame, name in zip(frames, names, strict=True):
        if frame.omission:
            groups[frame.omission].append(name)
    notes = []
    for why, group in groups.items():
        more = f" and {len(group) - _NAMED} more" * (len(group) > _NAMED)
        subject = "was left out: it" if len(group) == 1 else "were left out: each"
        notes.append(f"{', '.join(group[:_NAMED])}{more} {subject} {why}.")
    return notes


# So many frames are fitted together. More would pin the PSFs little better, and take longer to compile.
_TOGETHER = 6


class _Gathering:
    """Goes through the frames in this `order`, which begins with the reference, `first`.

    Attributes:
        found: For each frame, with weights that have yet to be scaled to a sum of 1.
        precision: The sum of the frames', relative to the reference's.
    """

    def __init__(
        self,
        read: Callable[[int], Image],
        order: Sequence[int],
        first: Image,
        options: Options,
        report: Report,
    ) -> None:
        if min(first.frame) < _SMALLEST:
            raise ValueError(
                f"Frames of shape {first.frame} are too small to register; {_SMALLEST} a side would do."
            )
        scenes, least = Scenes(first, options), _PLAUSIBLE * max(first.curves.values())
        likely = replace(first, curves={curve: odds for curve, odds in first.curves.items() if odds > least})
        self._alone, _ = settled(likely, options, scenes, between(report, 0.0, 0.3), may_vary=False)
        self._read, self._order, self._first = read, order, first
        scene = Scene(first, auto(), scenes.block, self._alone.curve)
        recipe = options.preset.stages[0] if first.psf is None else None
        self.units, self._support = scene.units, self._support_of(first, options.psf_size)
        self.merger = Merger(self._frame(first, self._alone.psf), scene.plane(None), recipe)
        self.found: dict[int, FrameReport] = {}
        self.precision = 0.0
        self._run(between(report, 0.3, 1.0))

    @property
    def is_agreed(self) -> bool:
        return self.merger.agreeing > _AGREEING

    def image(self) -> Image:
        first, merger, is_given = self._first, self.merger, self._first.psf is not None
        psf = merger.sharpest_psf() if merger.is_pinned and (self.is_agreed or is_given) else None
        return replace(
            first,
            pixels=self.units.stored(merger.merged(psf).astype(first.dtype)),
            observed=None,
            noise_std=first.noise and first.noise / math.sqrt(self.precision),
            psfs={} if psf is None else {(): psf},
            shortfall=None if is_given else _SHORTFALL,
            curves={self.units.curve: 1.0},
        )

    def _run(self, report: Report) -> None:
        waiting, count = iter(self._order[1:]), len(self._order)
        best = {self._order[0]: self.merger.reference}
        report(0.0, "registering the frames")
        while batch := list(itertools.islice(waiting, _TOGETHER - len(best))):
            frames = zip(batch, side_by_side(self._admitted, batch), strict=True)
            best |= {index: frame for index, frame in frames if frame}
        share = (len(best) + len(self.found)) / count
        others = list(best.values())[1:]
        precisions = self.merger.begin(others, lambda done, what: report(share * done, what))
        for (index, frame), precision in zip(best.items(), precisions, strict=True):
            self._taken(index, frame, precision)
        del best, others
        for index in waiting:
            report(len(self.found) / count, "merging the frames")
            if frame := self._admitted(index):
                self._taken(index, frame, self.merger.add(frame))

    def _admitted(self, index: int) -> Frame | None:
        image = self._read(index)
        start = np.asarray(GaussianPSF(2.0).render(self._support)) if image.psf is None else image.psf
        if why := self.merger.admit(frame := self._frame(image, start)):
            self.found[index] = FrameReport(omission=why)
        return None if why else frame

    def _taken(self, index: int, frame: Frame, precision: float) -> None:
        self.precision += precision
        self.found[index] = FrameReport(
            weight=precision * float(np.sum(frame.psf**2)),
            is_reference=frame is self.merger.reference,
            shift=frame.pose.shift,
            turn=frame.pose.turn,
            exposure=frame.pose.gain,
            noise_std=self.units.unit * frame.noise,
            psf=frame.psf,
        )

    def _frame(self, image: Image, psf: Pixels) -> Frame:
        psf = resized(np.asarray(psf, float), self._support)
        # Under a sharp PSF, a lone bright pixel may well be a star.
        return Frame(image, self.units, psf / psf.sum(), finds_spikes=bool(self._alone.psf.max() < 0.2))

    def _support_of(self, first: Image, size: int | Shape | None) -> Shape:
        if first.psf is None:
            sides = PSF(size).shape(first.frame) if size else support_for(self._alone.psf, first.frame)
        else:
            sides = np.max([np.asarray(self._read(index).psf).shape for index in self._order], 0).tolist()
        return tuple(side | 1 for side in sides)


# A frame that agrees with the reference on less than this share of the edges is left out.
_ADMITTED = 0.5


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
        self._patching = Patching.of(reference.image.frame, reference.psf.shape)
        patch = functools.partial(
            Patch,
            inside=self._patching.inside(),
            reference=reference,
            scene=scene,
            light=scene.light(),
            recipe=recipe if isinstance(recipe, Recipe) else Recipe(),
        )
        self._patches = side_by_side(patch, self._patching.windows())
        self._best = max(self._patches, key=lambda each: each.edges)

    def admit(self, frame: Frame) -> str | None:
        """Find the frame's pose and its PSF. Returns why it cannot be used, if so."""
        reference, best = self.reference, self._best
        if not frame.locate(reference):
            return "does not show the same scene as the others"
        if self._is_blind:
            frame.psf = best.fitted_beside(best.cutout(frame, is_grey=True), is_rough=True).psf
            frame.centre(reference)
        frame.settle(reference)
        if best.agreement(best.cutout(frame, is_grey=True), ROUGH).share < _ADMITTED:
            return "differs from the others in a way that no shift, turn or blur explains"
        return None

    def begin(self, others: Sequence[Frame], report: Report) -> list[float]:
        """Fit the reference and the best of the others together. Returns the precision that each has."""
        frames, best = [self.reference, *others], self._best
        if self._is_blind and others:
            fitted = best.fitted_together([best.cutout(each, is_grey=True) for each in frames])
            for frame, cutout in zip(frames, fitted, strict=True):
                frame.psf = cutout.psf
            side_by_side(lambda frame: frame.settle(self.reference), others)
        self._is_diverse = are_complementary([each.psf for each in frames])
        self.is_pinned = not self._is_blind or (self._is_free and self._is_diverse)

        def begun(patch: Patch) -> list[float]:
            patch.psf, cutouts = self.reference.psf, [patch.cutout(each) for each in frames]
            cutouts = patch.fitted_together(cutouts) if others and self._refits(patch) else cutouts
            return patch.begin(cutouts, is_wary=not self.is_pinned)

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
            cutout = patch.cutout(frame)
            return patch.add(patch.fitted_beside(cutout) if self._refits(patch) else cutout)

        return float(np.mean(side_by_side(added, self._patches)))

    def sharpest_psf(self) -> Pixels:
        """That under which the merged frame has white noise, on average over the patches with edges."""
        mean = CoAdd(0, self._patching.canvas)
        for patch in filter(self._refits, self._patches) if self._is_blind else self._patches:
            mean.power += patch.sum.power / patch.sum.precision
            mean.precision += 1
        sides = zip(self.reference.psf.shape, self._patching.frame, strict=True)
        support = tuple(min(3 * side // 2 | 1, n - 1 | 1) for side, n in sides)
        return mean.psf(support, None if self._is_diverse else self.reference.psf)

    def merged(self, psf: Pixels | None) -> Colours:
        """The scene under this PSF, or else under the reference's own in each patch."""
        image = np.zeros(self.reference.image.pixels.shape, np.float32)
        for patch in self._patches:
            place, own, share = self._patching.share(patch.window)
            image[:, *place] += share * patch.merged(psf)[:, *own]
        return image

    @property
    def agreeing(self) -> float:
        """The share of the edges on which the first frames agree with the reference."""
        shares, edges = zip(*((each.agreeing, each.edges + 1e-9) for each in self._patches), strict=True)
        return float(np.average(shares, weights=np.sqrt(edges)))

    def _refits(self, patch: Patch) -> bool:
        return self._is_blind and (patch.has_edges or patch is self._best)
