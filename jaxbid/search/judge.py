"""The judge: what a PSF is expected to gain, its risk, the tone curve that suits it, and the verdict.

A picture is judged by the network that will restore it, which knows its own errors. Signals and volumes have
no network, and are judged by their spectra.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbid.annotations import Pixels
from jaxbid.inference.fitting import Inputs, builders, fit_levels
from jaxbid.inference.posterior import Status
from jaxbid.measure.kernels import extent, offset_onto, resized
from jaxbid.measure.plane import USUAL_SHORTFALL, Plane, surveyed
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.scipy_parts import fft, ndimage, special
from jaxbid.measure.statistics import averaged
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.learned.survey import Survey
from jaxbid.presets.networks import restoring, shipped
from jaxbid.presets.padding import padded_inputs, unpadded
from jaxbid.presets.stage import with_model
from jaxbid.search.declared import prepared

# The sides of a canvas and of the window on it. The second pair is for a PSF that is too wide for the first.
_NARROW, _WIDE = (288, 240), (432, 340)
_SWEEPS = 2
# The gain of a full restoration, in dB: at the least, for each dB of promise, and for each of shortfall.
_CALIBRATION = (1.8, 1.4, -0.7)
# A scene's own spectrum can give a false PSF up to this lead, in log evidence per frequency.
_CLEAR_LEAD = 0.045
# A place is in focus if, within this radius, its detail is left unexplained to this share, beyond so many
# times the variance of the noise. That is at least what rounding to eight bits leaves.
_REACH, _UNEXPLAINED, _SIGNIFICANT, _ROUNDING = 9, 0.3, 12.0, 1e-3
# A result is harmed if it loses this many dB.
_HARM = 0.3
# The real gain scatters about the forecast by so many dB, and by this share of it.
_SCATTER, _GROWTH = 1.0, 0.3
# The log-odds of a tone curve go by so many times the logarithms of its residual, its estimate's shortfall
# and its promise, and fall by the last number if it is linear. They follow a fit to generated pictures.
_RESIDUAL, _SHORTFALL, _PROMISE, _LINEAR = 7.6, 2.5, 2.5, 1.0
# An estimate with a greater shortfall says nothing of the curve.
_TELLING = 2.0


class Forecast(NamedTuple):
    """What a restoration is expected to do.

    Attributes:
        promise: The gain, in dB, of a quick one. It ranks the PSFs of one image.
        gain: That of the full one.
        residual: The size of what the quick one, blurred again, leaves of the image.
    """

    promise: float
    gain: float
    residual: float = 1.0

    @staticmethod
    def of(promise: float, shortfall: float, residual: float = 1.0) -> "Forecast":
        return Forecast(promise, max(float(np.dot(_CALIBRATION, (1, promise, shortfall))), 0), residual)

    @property
    def risk(self) -> float:
        """The probability that it makes the image worse."""
        return float(special.ndtr(-(self.gain + _HARM) / (_SCATTER + _GROWTH * self.gain)))


class Judge:
    """Of the PSFs of one image, which `planes` hold under each tone curve. All meet the same window."""

    def __init__(self, planes: Mapping[ToneCurve, Plane], odds: Mapping[ToneCurve, float]) -> None:
        self._planes, self._odds = planes, odds
        self.curves = sorted(odds, key=lambda curve: -odds[curve])
        self.likeliest = self.curves[0]

    def __call__(self, psf: Pixels, curve: ToneCurve, shortfall: float = USUAL_SHORTFALL) -> Forecast:
        if psf.ndim != 2:
            return _by_spectrum(prepared(self._planes[curve], psf.shape), psf)
        canvas, side = _NARROW if extent(psf) <= _NARROW[0] // 4 else _WIDE
        place = self._planes[self.likeliest].places((side, side), 1)[0]
        promise, residual = _by_network(self._planes[curve].cut(place), curve, resized(psf, (canvas, canvas)))
        return Forecast.of(promise, shortfall, residual)

    def best_curve(self, found: Mapping[ToneCurve, tuple[Forecast, float]]) -> ToneCurve:
        """From the forecast and the shortfall of one blur under each.

        Blur mixes light, so under a wrong curve no sharp picture explains the blurred one.
        """

        def log_odds(curve: ToneCurve) -> float:
            forecast, shortfall = found[curve]
            misfit = _RESIDUAL * math.log(forecast.residual) + _SHORTFALL * math.log(shortfall + 0.1)
            misfit += _LINEAR * curve.is_linear - _PROMISE * math.log(forecast.promise + 0.3)
            return math.log(self._odds[curve]) - misfit * is_telling

        is_telling = min(shortfall for _, shortfall in found.values()) < _TELLING
        return max(found, key=log_odds)

    def programs(self) -> list[Callable[[], Any]]:
        window = self._planes[self.likeliest].cut((slice(8), slice(8)))
        return builders(_trial(window, np.ones((_NARROW[0],) * 2))[0])


def in_focus(shown: Pixels, misfit: Pixels, is_clipped: Bool[np.ndarray, "..."]) -> Pixels:
    """From 0 to 1, where a picture is sharp though the rest is not, as a subject that the camera followed is.

    No restoration, blurred again, can explain its finest detail, which is therefore all left in the `misfit`.
    """
    # The streak of a lamp has crisp edges too.
    is_sound = averaged(is_clipped, _REACH) < 1e-4
    left, detail = (averaged(is_sound * (each - averaged(each, 1)) ** 2, _REACH) for each in (misfit, shown))
    noise = np.quantile(left[::4, ::4], 0.5) + _ROUNDING**2
    share = (left - _SIGNIFICANT * noise) / (detail + noise)
    return np.clip(2 * averaged(share > _UNEXPLAINED, _REACH) - 0.5, 0, 1)


def _trial(window: Plane, psf: Pixels) -> tuple[Inputs, Survey]:
    """On the canvas that the PSF fills."""
    survey = surveyed([window])
    assert survey is not None
    stage = restoring(
        shipped().scene, survey, psf, USUAL_SHORTFALL, window.clip_level, is_colour=False, sweeps=_SWEEPS
    )
    periodic = with_model(stage, boundary="periodic")
    return padded_inputs(periodic, window.values.astype(np.float32), window.weight, psf.shape), survey


def _by_network(window: Plane, curve: ToneCurve, psf: Pixels) -> tuple[float, float]:
    """The promise and the residual. The input errs by its distance from the result, and as that does."""
    (inputs, survey), frame, width = (
        _trial(window, psf / psf.sum()),
        window.values.shape,
        extent(psf),
    )
    (posterior,) = fit_levels(inputs)
    canvas, errors = np.asarray(posterior.image.mean), unpadded(posterior.hidden["error"].mean, frame)
    blurred = fft.irfft2(
        fft.rfft2(canvas) * fft.rfft2(np.fft.ifftshift(np.float32(psf / psf.sum()))), canvas.shape
    )
    light = (window.values, unpadded(canvas, frame), unpadded(blurred, frame))
    before, after, again = (survey.shown(np.minimum(each, window.clip_level)) for each in light)
    before = before if window.weight is None else np.where(window.weight > 0, before, again)
    # A shift of the whole is no error.
    shift = offset_onto(*(each - ndimage.uniform_filter(each, width + 4) for each in (before, after)))
    change = ndimage.shift(before, np.clip(shift, -width, width), order=1, mode="nearest") - after
    inner = tuple(slice(rim := min(width // 2, n // 4), n - rim) for n in frame)
    gain = 10 * math.log10(1 + np.mean(change[inner] ** 2) / (errors[inner].mean() + 1e-12))
    # In stored values, which all curves share.
    stored = (
        curve.from_light((np.minimum(each, window.clip_level) - window.black) * window.unit)
        for each in light[::2]
    )
    residual = np.subtract(*stored) * (1 if window.weight is None else window.weight > 0)
    return gain if math.isfinite(gain) else 0.0, float(np.nan_to_num(np.std(residual[inner]), nan=1)) + 1e-12


def _by_spectrum(window: Plane, psf: Pixels) -> Forecast:
    """What a Wiener filter would gain, if the PSF explains the spectrum clearly better than no blur does."""
    spectrum = window.spectrum(psf.shape)
    explained = spectrum.explain(psf)
    lead = spectrum.unblurred.misfit - explained.misfit
    return Forecast(lead, max(explained.promise, 0) * (lead > _CLEAR_LEAD))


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

    @property
    def sharpest_psf(self) -> Pixels:
        if self.grid is None:
            return self.normalised_psf
        return max(self.grid.psfs.reshape(-1, *self.grid.support), key=np.linalg.norm)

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
        unsure = (
            "The image may be blurred, but no PSF was found that is likely to help, so it was left as it is."
        )
        status, note = (Status.ALREADY_SHARP, _SHARP) if is_sharp else (Status.UNRELIABLE, unsure)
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
        notes = ("The image looks sharp already, so this PSF may be wrong.",)
    else:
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
