"""The search for a PSF: a few estimates, of which the judge picks the one that promises most."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxbid.measure.kernels import bright, extent, likeness, resized, trimmed
from jaxbid.measure.pixels import Pixels, Window
from jaxbid.measure.plane import USUAL_SHORTFALL, Plane
from jaxbid.measure.tone import ToneCurve
from jaxbid.operators.space import Shape
from jaxbid.presets.recipe import Recipe
from jaxbid.runtime.pool import ahead, side_by_side
from jaxbid.search import declared, windows
from jaxbid.search.forms import fitted_forms
from jaxbid.search.judge import Forecast, Judge
from jaxbid.search.verdict import Finalist
from jaxbid.search.windows import Estimate, Start, Windows


class Effort(NamedTuple):
    """When to go on. Lower numbers find better PSFs, in more time.

    Attributes:
        shortfall: The expected loss, in dB, above which further estimates are made.
        unlike: The blur may change over the frame if the PSFs of opposite corners fall this far short of a
            correlation of 1.
        lead: It does if their own PSFs promise so many dB more there than the one PSF.
    """

    shortfall: float
    unlike: float
    lead: float


# By the names that a recipe gives them.
_EFFORTS = {
    "quick": Effort(np.inf, np.inf, np.inf),
    "usual": Effort(1.0, 0.15, 0.4),
    "thorough": Effort(0.3, 0.03, 0.15),
}
# An estimate with a greater shortfall does not outweigh another that found no blur.
_DOUBTFUL = 2.0
# At most so many PSFs are offered. Two whose correlation is above this give pictures that look the same.
_MOST, _ALIKE = 4, 0.97
# The least side of the array of a picture's PSF, if the picture has room for it.
_LEAST_SIDE = 31


class Found(NamedTuple):
    """The PSFs, the best first."""

    ranked: list[Finalist]
    is_sharp: bool


class _Entry(NamedTuple):
    estimate: Estimate
    curve: ToneCurve
    origin: str
    forecast: Forecast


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
        entries = self._learned() if is_learned and recipe.psf.start is None else self._declared()
        if not entries:
            return Found([], False)
        best, *others = entries = sorted(entries, key=lambda each: -each.forecast.merit)
        is_unsure = best.estimate.shortfall > _DOUBTFUL
        is_sharp = any(each.estimate.sharp > 0 for each in (entries if is_unsure else [best]))
        if len(self.odds) > 1 and not is_sharp:
            best = self._under_best_curve(best, polishes=is_learned)
        ranked: list[Finalist] = []
        for finalist in map(self._finalist, (best, *others)):
            if len(ranked) < _MOST and all(_likeness(finalist.psf, each.psf) < _ALIKE for each in ranked):
                ranked.append(finalist)
        return Found(ranked, is_sharp)

    def varying(self, best: Finalist, frame: Shape, read: Callable[[Window], Plane]) -> Finalist | None:
        """PSFs that change over the whole `frame`, if they promise more than the best single one."""
        effort, parts = _EFFORTS[self.recipe.effort], Windows(frame, read, best.psf)
        if not parts.have_room or effort.unlike == np.inf:
            return None
        own = parts.own(parts.corners)
        if 1 - min(_likeness(own[at].psf, own[~at].psf) for at in (0, 1)) < effort.unlike:
            return None
        self.report("looking for a blur that changes over the frame")

        def forecasts(index: int) -> list[Forecast]:
            judge = Judge({best.curve: parts.window(parts.corners[index])}, {best.curve: 1.0})
            return [judge(psf, best.curve) for psf in (best.psf, own[index].psf)]

        single, local = np.mean(
            [[each.gain for each in pair] for pair in side_by_side(forecasts, range(4))], 0
        )
        if DEBUG:
            print("   varying", round(single, 2), round(local, 2), [round(e.shortfall, 1) for e in own])
        if local - single < effort.lead:
            return None
        grid, forecast = parts.grid(), Forecast.of(float(local))
        grid = grid if self.size is None else grid.resized(self.size)
        origin = "a blur that changes over the frame"
        return Finalist(grid.central(frame), best.curve, origin, USUAL_SHORTFALL, grid, forecast=forecast)

    def _learned(self) -> list[_Entry]:
        """A pattern that repeats passes for a blur on some copy, so estimates begin on different ones."""
        ahead(
            ("search", min(max(self._frame), 300) // 100),
            [*windows.programs(self._frame), *self.judge.programs()],
        )
        depth, curves = windows.deepest(self._frame, self.size and max(self.size)), self.judge.curves
        starts = [
            Start(depth),
            Start(depth - 1, True, 15),
            Start(depth - 2),
            Start(depth - 3, True),
            Start(depth, True),
            Start(depth - 1),
        ]
        starts = list(dict.fromkeys(each._replace(depth=max(each.depth, 0)) for each in starts))
        tolerated = _EFFORTS[self.recipe.effort].shortfall

        def tried(pairs: Iterable[tuple[Start, ToneCurve]]) -> list[_Entry]:
            def entry(start: Start, curve: ToneCurve) -> _Entry:
                origin = (
                    f"found from a copy at 1/{2**start.depth} of the size"
                    if start.depth
                    else "found at the full size"
                )
                return self._entry(windows.estimated(self._clean[curve], start), curve, origin)

            found = side_by_side(lambda pair: entry(*pair), pairs)
            self.report("finding the PSF")
            return found

        def leader() -> _Entry:
            return max(entries, key=lambda each: each.forecast.merit)

        entries = tried(zip(starts[: 1 if tolerated == np.inf else 2], curves * 2, strict=False))
        for at in range(2, len(starts), 2):
            if leader().estimate.shortfall > tolerated:
                entries += tried((start, leader().curve) for start in starts[at : at + 2])
        if leader().estimate.shortfall > tolerated:
            entries += side_by_side(lambda way: way(entries), (self._merged, self._regrown))
        if DEBUG:
            print(
                "   ",
                " | ".join(
                    f"{e.curve.label[0]}{extent(e.estimate.psf)} s{e.estimate.shortfall:.1f} h{e.estimate.sharp:.0f} p{e.forecast.gain:.1f}"
                    for e in entries
                ),
            )
        return entries

    def _merged(self, entries: list[_Entry]) -> _Entry:
        """The errors of good estimates partly cancel."""
        best, *others = sorted(entries, key=lambda each: -each.forecast.merit)[:3]
        weights = [math.exp(2 * (each.forecast.merit - best.forecast.merit)) for each in (best, *others)]
        mean = windows.joined([each.estimate for each in (best, *others)], weights)
        return self._entry(mean, best.curve, "the mean of the best estimates")

    def _regrown(self, entries: list[_Entry]) -> _Entry:
        """The brightest parts of an estimate are the likeliest to be real."""
        best = max(entries, key=lambda each: each.forecast.merit)
        plane = self._clean[best.curve]
        coarse = windows.refined(plane.halved(), bright(best.estimate.psf, 0.2), 0.5, is_finest=False)
        return self._entry(
            windows.refined(plane, coarse.psf, 2), best.curve, "grown from the best estimate's core"
        )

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
        estimates = {"estimated from the edges": Estimate(psf, USUAL_SHORTFALL, -np.inf)}
        if polishes:
            estimates["estimated from the edges, and refined"] = windows.refined(self._clean[curve], psf)
        for form in fitted_forms(recipe.forms * recipe.is_free, psf, window.spectrum(support))[:1]:
            estimates["a simple shape, fitted to the spectrum"] = Estimate(
                resized(form, support), USUAL_SHORTFALL, -np.inf
            )
        entries = side_by_side(lambda origin: self._entry(estimates[origin], curve, origin), estimates)
        if max(each.forecast.gain for each in entries) <= 0:
            return [each._replace(estimate=each.estimate._replace(sharp=np.inf)) for each in entries]
        return entries

    def _under_best_curve(self, best: _Entry, *, polishes: bool) -> _Entry:
        def under(curve: ToneCurve) -> _Entry:
            estimate = windows.refined(self._clean[curve], best.estimate.psf) if polishes else best.estimate
            return self._entry(estimate, curve, best.origin)

        entries = dict(zip(self.odds, side_by_side(under, self.odds), strict=True))
        picked = entries[self.judge.best_curve({curve: each.forecast for curve, each in entries.items()})]
        if DEBUG:
            print(
                "    curve",
                [
                    (c.label, round(e.forecast.gain, 1), round(math.log(e.forecast.residual), 2))
                    for c, e in entries.items()
                ],
            )
        return best if picked.curve == best.curve and best.forecast.merit > picked.forecast.merit else picked

    @functools.cached_property
    def _clean(self) -> dict[ToneCurve, Plane]:
        """Without hot pixels, which would pass for a sharp scene."""
        weight = self.planes[self.judge.likeliest].without_spikes().weight
        return {curve: plane._replace(weight=weight) for curve, plane in self.planes.items()}

    def _entry(self, estimate: Estimate, curve: ToneCurve, origin: str) -> _Entry:
        return _Entry(estimate, curve, origin, self.judge(estimate.psf, curve))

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


def _likeness(psf: Pixels, other: Pixels) -> float:
    shape = tuple(np.maximum(psf.shape, other.shape).tolist())
    return likeness(resized(psf, shape), resized(other, shape))


import os

DEBUG = os.environ.get("DBG")
