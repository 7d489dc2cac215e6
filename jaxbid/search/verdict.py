"""From the judge's forecasts to what is done with the picture, and what the user is told."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbid.annotations import Pixels
from jaxbid.inference.posterior import Status
from jaxbid.measure.plane import USUAL_SHORTFALL
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.tone import ToneCurve
from jaxbid.search.judge import Forecast

# A smaller gain, in dB, is not worth a change to the picture.
_WORTHWHILE = 0.5
# A result that is more likely than this to be worse than its input is not called completed.
_TRUSTED_RISK = 0.1
# Nor is one that falls further than this, in dB, behind what the true PSF is expected to give.
_TRUSTED_SHORTFALL = 5.0
# A PSF is cut short if its support leaves out more than this share of it.
_CUT = 0.1
_SHARP = "No blur was found, so the image was left as it is."


class Finalist(NamedTuple):
    """A PSF that a user may choose.

    Attributes:
        origin: A few words on how it was found.
        shortfall: How many dB it is expected to lose against the true PSF.
        grid: The PSFs, if they change over the frame. `psf` is then the one at the centre.
        outside: The share of the blur that lies past the support that was asked for.
    """

    psf: Pixels
    curve: ToneCurve
    origin: str
    shortfall: float = USUAL_SHORTFALL
    grid: PSFGrid | None = None
    outside: float = 0.0
    forecast: Forecast = Forecast(0.0, 0.0)


class Verdict(NamedTuple):
    """The PSF and the tone curve to restore with.

    Attributes:
        is_left: Whether the input is returned as it is.
        gain: The gain that is expected, in dB, if the judge was asked.
        is_estimated: Whether the PSF was found, rather than given.
        finalists: What the search ended with, the best first. `None` stands for leaving the image alone.
    """

    psf: Pixels
    curve: ToneCurve
    status: Status
    notes: tuple[str, ...] = ()
    is_left: bool = False
    gain: float | None = None
    is_estimated: bool = True
    grid: PSFGrid | None = None
    shortfall: float = USUAL_SHORTFALL
    finalists: tuple[Finalist | None, ...] = ()

    @property
    def restores(self) -> bool:
        return self.status.ok and not self.is_left

    @property
    def normalised_psf(self) -> Pixels:
        return np.asarray(self.psf, float) / float(self.psf.sum())

    @staticmethod
    def unchanged(axes: int, curve: ToneCurve, status: Status, note: str) -> "Verdict":
        return Verdict(np.ones((1,) * axes), curve, status, (note,), is_left=True, gain=0.0)


def chosen(ranked: Sequence[Finalist], is_sharp: bool, likeliest: ToneCurve, place: int) -> Verdict:
    """On the finalist in this place, counted from 1. Any but the first is the user's choice."""
    best = ranked[0]
    is_left = is_sharp or best.forecast.gain < _WORTHWHILE
    # There is always a second choice.
    finalists = (None, *ranked) if is_left else (*ranked, None)[: max(len(ranked), 2)]
    if place > len(finalists):
        raise ValueError(f"There is no candidate {place}; the search ended with {len(finalists)}.")
    if (picked := finalists[place - 1]) is None:
        doubt = (
            "The image may be blurred, but no PSF was found that is likely to help, so it was left as it is."
        )
        status, note = (Status.ALREADY_SHARP, _SHARP) if is_sharp else (Status.UNRELIABLE, doubt)
        note = note if is_left else "This candidate stands for no blur, so the image was left as it is."
        return Verdict.unchanged(best.psf.ndim, likeliest, status, note)._replace(finalists=finalists)
    notes = _warnings(picked, is_risky=is_left)
    status = Status.UNRELIABLE if notes else Status.COMPLETED
    notes += ("The PSF changes over the frame, as it does when the camera turns.",) * (
        picked.grid is not None
    )
    more = {"grid": picked.grid, "shortfall": picked.shortfall, "finalists": finalists}
    return Verdict(picked.psf, picked.curve, status, notes, gain=picked.forecast.gain, **more)


def reviewed(found: Verdict, own: Finalist, rival: Finalist, is_sharp: bool) -> Verdict:
    """Whoever declares a stage wants to see what it does, so a doubtful PSF is flagged, but used in full."""
    if is_sharp:
        return Verdict.unchanged(found.psf.ndim, found.curve, Status.ALREADY_SHARP, _SHARP)
    notes = _warnings(own, is_partial=2 * max(own.forecast.gain, 0) < rival.forecast.gain)
    return found._replace(status=Status.UNRELIABLE if notes else found.status, notes=found.notes + notes)


def _warnings(finalist: Finalist, *, is_risky: bool = False, is_partial: bool = False) -> tuple[str, ...]:
    is_risky |= finalist.forecast.risk > _TRUSTED_RISK
    is_partial |= finalist.shortfall > _TRUSTED_SHORTFALL
    warnings = {
        "The blur may be larger than the PSF's support; try a larger PSF size.": finalist.outside > _CUT,
        "The PSF is uncertain, and the result may be no better than the input.": is_risky,
        "The PSF explains only a part of the blur.": is_partial,
    }
    return tuple(note for note, holds in warnings.items() if holds)
