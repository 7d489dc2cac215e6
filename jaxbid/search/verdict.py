"""From the judge's forecast to what is done with the picture, and what the user is told."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.tone import ToneCurve
from jaxbid.search.contest import Standing
from jaxbid.search.doubt import Doubt
from jaxbid.search.judging.judge import Forecast
from jaxbid.search.ranking import Finalist

# A smaller merit, in dB, is not worth a change to the picture.
WORTHWHILE = 0.2
# A result that is more likely than this to be worse than its input is not called completed.
_TRUSTED_RISK = 0.1
# Nor is one that falls further than this, in dB, behind what the true PSF is expected to give.
_TRUSTED_SHORTFALL = 7.0
# A forecast for a smaller share of the restoration says little of the whole of it.
_NEARLY_FULL = 0.8
_SHARP = "No blur was found, so the image was left as it is."


class Verdict(NamedTuple):
    """The PSF and the tone curve to restore with.

    Attributes:
        share: How far to go from the input to the restoration. At 0 the input is returned.
        gain: The gain that is expected, in dB, if a judge was asked.
        posterior: The restoration, if finding the PSF has made it as well.
        grid: The PSFs, if they change over the frame. `psf` is then the one at the centre.
        doubt: The error of an estimate, if it was asked for.
        is_confirmed: Whether several frames have shown that an estimate holds in every place.
        finalists: What the search ended with, the best first. `None` stands for leaving the image alone.
    """

    psf: Pixels
    curve: ToneCurve
    status: Status
    notes: tuple[str, ...] = ()
    share: float = 1.0
    gain: float | None = None
    posterior: Posterior | None = None
    grid: PSFGrid | None = None
    doubt: Doubt | None = None
    is_confirmed: bool = False
    finalists: tuple[Finalist | None, ...] = ()

    @property
    def restores(self) -> bool:
        return bool(self.share and self.status.ok)

    @property
    def normalised_psf(self) -> Pixels:
        return np.asarray(self.psf, float) / float(self.psf.sum())

    @staticmethod
    def unchanged(axes: int, curve: ToneCurve, status: Status, note: str) -> "Verdict":
        return Verdict(np.ones((1,) * axes), curve, status, (note,), share=0.0, gain=0.0)


def chosen(ranked: Sequence[Finalist], likeliest: ToneCurve, place: int) -> Verdict:
    """On the finalist in this place, counted from 1. Any but the first is the user's choice."""
    first = verdict(ranked[0].standing, likeliest, ranked[0].grid)
    finalists = tuple(ranked) if first.share else (None, *ranked)
    if place > len(finalists):
        raise ValueError(f"There is no candidate {place}; the search ended with {len(finalists)}.")
    if place == 1 or (picked := finalists[place - 1]) is None:
        return first._replace(finalists=finalists)
    (psf, curve, _, _), forecast = picked.standing.candidate, picked.standing.forecast
    notes = _warnings(forecast, is_risky=_is_risky_in_full(forecast))
    status = Status.UNRELIABLE if notes else Status.COMPLETED
    return Verdict(psf, curve, status, notes, gain=forecast.gain, grid=picked.grid, finalists=finalists)


def verdict(best: Standing, likeliest: ToneCurve, grid: PSFGrid | None = None) -> Verdict:
    (psf, curve, _, _), forecast = best.candidate, best.forecast
    if _is_sharp(forecast):
        return Verdict.unchanged(psf.ndim, likeliest, Status.ALREADY_SHARP, _SHARP)
    if forecast.merit <= WORTHWHILE:
        note = (
            "The image may be blurred, but no PSF was found that is likely to help, so it was left as it is."
        )
        return Verdict.unchanged(psf.ndim, likeliest, Status.UNRELIABLE, note)
    notes = _warnings(forecast)
    status = Status.UNRELIABLE if notes else Status.COMPLETED
    share = round(forecast.share, 1) if forecast.share > 0.9 else forecast.share
    if share < 1:
        notes += (f"The image was restored gently, at {share:.0%} of the full strength.",)
    if grid is not None:
        notes += ("The camera turned, so the PSF changes over the frame.",)
    return Verdict(psf, curve, status, notes, share, forecast.gain, grid=grid)


def reviewed(found: Verdict, forecast: Forecast, rival: Forecast) -> Verdict:
    """Whoever declares a stage wants to see what it does, so a doubtful PSF is flagged, but used in full."""
    if _is_sharp(forecast) and _is_sharp(rival):
        return Verdict.unchanged(found.psf.ndim, found.curve, Status.ALREADY_SHARP, _SHARP)
    is_partial = 2 * max(forecast.gain, 0) < rival.merit
    notes = _warnings(forecast, is_risky=_is_risky_in_full(forecast), is_partial=is_partial)
    return found._replace(status=Status.UNRELIABLE if notes else found.status, notes=found.notes + notes)


def _is_risky_in_full(forecast: Forecast) -> bool:
    return forecast.merit <= WORTHWHILE or forecast.share < _NEARLY_FULL


def _is_sharp(forecast: Forecast) -> bool:
    return forecast.merit <= WORTHWHILE and forecast.sharp > 0.5


def _warnings(forecast: Forecast, *, is_risky: bool = False, is_partial: bool = False) -> tuple[str, ...]:
    is_risky |= forecast.risk > _TRUSTED_RISK
    is_partial |= forecast.shortfall > _TRUSTED_SHORTFALL
    warnings = {
        "The blur may be larger than the PSF's support; try a larger PSF size.": forecast.wider > 0.5,
        "The PSF is uncertain, and the result may be no better than the input.": is_risky,
        "The PSF explains only a part of the blur.": is_partial,
    }
    return tuple(note for note, holds in warnings.items() if holds)
