"""The search for a PSF: a few estimates, of which the judge picks the one that promises most."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxbid.annotations import Pixels, Window
from jaxbid.measure.kernels import extent, likeness, resized, second_moments, trimmed
from jaxbid.measure.plane import USUAL_SHORTFALL, Plane
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.operators.space import Shape
from jaxbid.presets.recipe import Recipe
from jaxbid.runtime.threads import ahead, side_by_side
from jaxbid.search import declared, windows
from jaxbid.search.forms import fitted_forms, smooth_form
from jaxbid.search.judge import Finalist, Forecast, Judge
from jaxbid.search.windows import Start, WindowFit, Windows


class Effort(NamedTuple):
    """When to go on. Lower numbers find better PSFs, in more time.

    Attributes:
        shortfall: The expected loss, in dB, above which the blur may be smaller, or change over the frame.
        failure: That above which all other estimates are made.
        unlike: The corners are judged if the PSFs of opposite ones fall this far short of a correlation of 1.
        lead: The PSF changes if their own promise so many times as much there as the one PSF.
    """

    shortfall: float
    failure: float
    unlike: float
    lead: float


# By the names that a recipe gives them.
_EFFORTS = {
    "quick": Effort(np.inf, np.inf, np.inf, np.inf),
    "usual": Effort(0.9, 2.2, 0.15, 1.1),
    "thorough": Effort(0.0, 0.8, 0.03, 1.03),
}
# A dB of shortfall counts as much against an estimate as this much less gain.
_WARINESS = 0.1
# Estimates whose correlation is above this have found the same blur.
_AGREEING = 0.93
# In a frame with a longer side, the window of an estimate may show nothing of how the blur changes.
_LARGE = 1500
# A PSF with a higher peak is a point. A place is in focus if its PSF is at least a small spot, and so many
# times higher than the picture's.
_POINT, _SPOT, _SHARPER = 0.5, 0.13, 4.0
# A faint blur passes for a point too, so the log-odds of no blur must be above the first. Above the second,
# they end the search.
_PLAUSIBLE, _SURE = -0.6, 0.5
# A trail that is expected to gain so many dB is believed, even if a part of the picture is sharp.
_CONVINCING = 2.3
# A PSF is round if its correlation with a Gaussian of its size is above this.
_ROUND = 0.85
# At most so many PSFs are offered. Two whose correlation is above this give pictures that look the same.
_MOST, _ALIKE = 4, 0.97
# The least side of the array of a picture's PSF, if the picture has room for it.
_LEAST_SIDE = 31
_FORM = "a simple shape, fitted to the spectrum"


class Found(NamedTuple):
    """The PSFs, the best first."""

    ranked: list[Finalist]
    is_sharp: bool


class _Entry(NamedTuple):
    estimate: WindowFit
    curve: ToneCurve
    origin: str
    forecast: Forecast

    @property
    def merit(self) -> float:
        return self.forecast.promise - _WARINESS * self.estimate.shortfall


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """One search, of an image that `planes` hold under each tone curve.

    Attributes:
        size: The support that was asked for, if any.
    """

    recipe: Recipe
    planes: Mapping[ToneCurve, Plane]
    odds: Mapping[ToneCurve, float]
    size: Shape | None = None
    spacing: tuple[float, ...] | None = None
    report: Callable[[str], None] = lambda what: None

    @functools.cached_property
    def judge(self) -> Judge:
        return Judge(self.planes, self.odds)

    @property
    def _frame(self) -> Shape:
        return self.planes[self.judge.likeliest].values.shape

    def run(self) -> Found:
        """Without a PSF if every fit diverged."""
        recipe, is_picture = self.recipe, len(self._frame) == 2
        is_learned = is_picture and recipe.prior is None and recipe.is_free and recipe.polish
        if is_learned:
            programs = [*windows.programs(self._frame), *self.judge.programs()]
            ahead(("search", len(programs)), programs)
        entries = self._learned() if is_learned and recipe.psf.start is None else self._declared()
        if not entries:
            return Found([], False)
        best, *others = entries = sorted(entries, key=lambda each: -each.merit)
        is_sharp = best.estimate.sharp > 0 or float(best.estimate.psf.max()) > _POINT
        if is_picture and recipe.polish and not is_sharp and self._is_overruled(best):
            is_sharp = not _is_trail(best.estimate.psf) or self._peak(1) > _POINT
            best = best._replace(forecast=best.forecast._replace(gain=0.0))
        if len(self.odds) > 1 and not is_sharp and best.forecast.gain > 0:
            best = self._under_best_curve(entries, polishes=is_learned)
        ranked: list[Finalist] = []
        for finalist in map(self._finalist, (best, *others)):
            if len(ranked) < _MOST and all(_likeness(finalist.psf, each.psf) < _ALIKE for each in ranked):
                ranked.append(finalist)
        return Found(ranked, is_sharp)

    def varying(self, best: Finalist, frame: Shape, read: Callable[[Window], Plane]) -> Finalist | None:
        """PSFs that change over the whole `frame`, if they promise more than the best single one."""
        effort, parts = _EFFORTS[self.recipe.effort], Windows(frame, read, best.psf)
        may_vary = best.shortfall > effort.shortfall or (max(frame) > _LARGE and effort.unlike < np.inf)
        if not (may_vary and parts.have_room):
            return None
        own = parts.own(parts.corners)
        if 1 - min(_likeness(own[at].psf, own[~at].psf) for at in (0, 1)) < effort.unlike:
            return None
        self.report("looking for a blur that changes over the frame")

        def forecasts(index: int) -> list[Forecast]:
            judge = Judge({best.curve: parts.window(parts.corners[index])}, {best.curve: 1.0})
            return [judge(psf, best.curve) for psf in (best.psf, own[index].psf)]

        single, local = np.mean(
            [[each.promise for each in pair] for pair in side_by_side(forecasts, range(4))], 0
        )
        if local < effort.lead * single:
            return None
        grid, forecast = parts.grid(self.size), Forecast.of(float(local), USUAL_SHORTFALL)
        origin = "a blur that changes over the frame"
        return Finalist(grid.central(frame), best.curve, origin, USUAL_SHORTFALL, grid, forecast=forecast)

    def _is_overruled(self, best: _Entry) -> bool:
        """Something sharp in the picture shows that a defocus was meant, or that a weak trail is a pattern.

        A wide blur leaves no fine detail, which passes for sharp too, but not from a halved copy.
        """
        psf = best.estimate.psf
        if _is_trail(psf):
            return best.forecast.gain < _CONVINCING and self._sharpness() > _PLAUSIBLE
        least = float(np.clip(_SHARPER * psf.max(), _SPOT, _POINT))
        return self._sharpness() > _PLAUSIBLE and self._peak(1) > least

    def _sharpness(self) -> float:
        """The greatest log-odds of no blur, among the crispest places that show a point."""
        return max((each.sharp for each in self._crispest(0) if each.psf.max() > _POINT), default=-np.inf)

    def _peak(self, depth: int) -> float:
        """That of the narrowest PSF that any of the crispest places shows."""
        return max(float(each.psf.max()) for each in self._crispest(depth))

    @functools.cached_property
    def _crispest(self) -> Callable[[int], list[WindowFit]]:
        return functools.cache(functools.partial(windows.crispest, self._clean[self.judge.likeliest]))

    def _learned(self) -> list[_Entry]:
        """A pattern that repeats passes for a blur on some copy, so estimates begin on different ones."""
        depth = windows.deepest(self._frame, max(self.size) if self.size else None)
        effort = _EFFORTS[self.recipe.effort]
        entries, begun, (first, second) = [], set(), (2 * self.judge.curves)[:2]

        def entry(start: Start, curve: ToneCurve) -> _Entry:
            copy = f"a copy at 1/{2**start.depth} of the size" if start.depth else "the full size"
            return self._entry(windows.estimated(self._clean[curve], start), curve, f"found from {copy}")

        def enter(*pairs: tuple[Start, ToneCurve]) -> None:
            new = dict.fromkeys((start._replace(depth=max(start.depth, 0)), curve) for start, curve in pairs)
            entries.extend(
                side_by_side(lambda pair: entry(*pair), [each for each in new if each not in begun])
            )
            begun.update(new)
            entries.sort(key=lambda each: -each.merit)
            self.report("finding the PSF")

        enter((Start(depth), first), (Start(depth, 1, 15), second))
        best, other = (each.estimate for each in entries)
        if best.sharp > 0 and other.sharp > 0:
            return entries
        if self._is_overruled(entries[0]) and self._sharpness() > _SURE and self._peak(1) > _POINT:
            return entries
        are_agreed = _likeness(best.psf, other.psf) > _AGREEING
        if best.shortfall > (effort.failure if are_agreed else effort.shortfall):
            if self._peak(0) < _POINT:
                looks = sorted(self._crispest(0), key=lambda each: each.shortfall)
                slight = windows.joined(looks, [1.0] * len(looks))
                entries.append(self._entry(slight, first, "a slight blur, found in the crispest places"))
            enter((Start(depth - 2), first), (Start(depth - 3, 1), first))
        for starts in (
            (Start(depth - 1, 1), Start(depth, 0, 21)),
            (Start(depth - 1), Start(depth, 1)),
        ):
            if entries[0].estimate.shortfall > effort.failure:
                enter(*zip(starts, (first, second), strict=True))
        if entries[0].estimate.shortfall > effort.failure:
            entries += [self._merged(entries), *self._classical()]
        if not _is_trail((leader := max(entries, key=lambda each: each.merit)).estimate.psf):
            entries += self._forms(leader)
        return entries

    def _merged(self, entries: list[_Entry]) -> _Entry:
        """The errors of good estimates partly cancel."""
        best, *others = entries[:3]
        weights = [math.exp(2 * (each.merit - best.merit)) for each in (best, *others)]
        mean = windows.joined([each.estimate for each in (best, *others)], weights)
        return self._entry(mean, best.curve, "the mean of the best estimates")

    def _classical(self) -> list[_Entry]:
        """A cartoon of a halved copy is misled by other patterns than the network is."""
        curve = self.judge.likeliest
        half = self.planes[curve].halved()
        support = declared.standard_support(half.values.shape, 0)
        if (psf := declared.fitted(Recipe(), declared.prepared(half, support), support, None)) is None:
            return []
        refined = windows.refined(self._clean[curve], psf, 2)
        return [self._entry(refined, curve, "estimated from the edges of a halved copy")]

    def _forms(self, like: _Entry) -> list[_Entry]:
        """A defocus leaves rings in the spectrum, which give its exact size."""
        psf, kinds = like.estimate.psf, self.recipe.forms * self.recipe.is_free
        support = psf.shape if like.estimate.sharp == -np.inf else (extent(psf) + 8,) * psf.ndim
        spectrum = declared.prepared(self.planes[like.curve], support).spectrum(support)
        forms = (resized(each, support) for each in fitted_forms(kinds, resized(psf, support), spectrum)[:1])
        return [self._entry(like.estimate._replace(psf=each), like.curve, _FORM) for each in forms]

    def _declared(self) -> list[_Entry]:
        """The recipe's own fit, the network's refinement of it, and the formulas that resemble it."""
        recipe, curve, frame = self.recipe, self.judge.likeliest, self._frame
        support, plane = self.size or declared.first_support(frame), self.planes[curve]
        polishes = len(frame) == 2 and recipe.polish and recipe.is_free
        if self.size is None and polishes:
            # The network is the quickest way to the size of the blur.
            side = extent(windows.estimated(self._clean[curve], Start(windows.deepest(frame, None))).psf)
            support = support if side <= max(support) else declared.standard_support(frame, side)
        window = declared.prepared(plane, support)
        if (psf := declared.fitted(recipe, window, support, self.spacing)) is None:
            return []
        self.report("judging the PSF")
        own = self._entry(WindowFit(psf, USUAL_SHORTFALL, -np.inf), curve, "estimated from the edges")
        entries = [own, *self._forms(own)]
        if polishes:
            refined = windows.refined(self._clean[curve], psf)
            entries.append(self._entry(refined, curve, "estimated from the edges, and refined"))
        elif recipe.is_free and len(frame) != 2 and recipe.forms:
            # The estimate of a signal may be too far off for any formula to begin from.
            scanned = resized(smooth_form(support, window.spectrum(support)), support)
            entries.append(self._entry(own.estimate._replace(psf=scanned), curve, _FORM))
        return entries

    def _under_best_curve(self, ranked: list[_Entry], *, polishes: bool) -> _Entry:
        """The best PSF, under the tone curve that suits it."""
        best = ranked[0].estimate

        def under(curve: ToneCurve) -> _Entry:
            for each in ranked:
                if each.curve == curve and _likeness(each.estimate.psf, best.psf) > _AGREEING:
                    return each
            estimate = windows.refined(self._clean[curve], best.psf) if polishes else best
            return self._entry(estimate, curve, ranked[0].origin)

        entries = dict(zip(self.odds, side_by_side(under, self.odds), strict=True))
        found = {curve: (each.forecast, each.estimate.shortfall) for curve, each in entries.items()}
        return entries[self.judge.best_curve(found)]

    @functools.cached_property
    def _clean(self) -> dict[ToneCurve, Plane]:
        """Without hot pixels, which would pass for a sharp scene."""
        weight = self.planes[self.judge.likeliest].without_spikes().weight
        return {curve: plane._replace(weight=weight) for curve, plane in self.planes.items()}

    def _entry(self, estimate: WindowFit, curve: ToneCurve, origin: str) -> _Entry:
        return _Entry(estimate, curve, origin, self.judge(estimate.psf, curve, estimate.shortfall))

    def _finalist(self, entry: _Entry) -> Finalist:
        """On the support that was asked for, or else on one that holds it."""
        psf = whole = entry.estimate.psf
        if entry.estimate.sharp > -np.inf and psf.shape != self.size:
            sides = (min(max(*trimmed(psf, 1e-3).shape, _LEAST_SIDE), n // 2 | 1) for n in self._frame)
            psf = resized(psf, self.size or tuple(sides)) + 1e-12
        outside = 1 - psf.sum() / whole.sum()
        return Finalist(
            psf / psf.sum(),
            entry.curve,
            entry.origin,
            entry.estimate.shortfall,
            None,
            outside,
            entry.forecast,
        )


def _is_trail(psf: Pixels) -> bool:
    """Rather than a round spot."""
    spot = GaussianPSF(np.sqrt(np.trace(second_moments(psf)) / psf.ndim))
    return likeness(psf, np.asarray(spot.render(psf.shape))) < _ROUND


def _likeness(psf: Pixels, other: Pixels) -> float:
    shape = tuple(np.maximum(psf.shape, other.shape).tolist())
    return likeness(resized(psf, shape), resized(other, shape))
