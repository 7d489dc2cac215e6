"""Candidates that are tried on one window, and so can be compared."""

import enum
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.measure.kernels import centred, likeness, resized
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Plane
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.tone import ToneCurve
from jaxbid.operators.space import Shape
from jaxbid.search.estimator import prepared
from jaxbid.search.judging.features import Baseline, describe
from jaxbid.search.judging.judge import Forecast
from jaxbid.search.judging.polisher import polish
from jaxbid.search.judging.sample import Sample
from jaxbid.search.judging.trial import Trial
from jaxbid.search.judging.weights import shipped

Judge = Callable[[Float[np.ndarray, "candidates features"]], list[Forecast]]

# The polisher knows pictures, and needs one of at least this side.
_LEAST_POLISHED = 48
# The gain, in dB, that a tone curve must promise to make up for being e times less likely.
_TONE_HANDICAP = 0.4


class Origin(enum.Enum):
    """Where a line of candidates began. Two lines that agree are likely to be right."""

    ESTIMATE, POINT, FORM, SECOND_ESTIMATE, SKETCH, MEAN = range(6)

    @property
    def in_words(self) -> str:
        return (
            "estimated from the edges",
            "grown from a point, as a slight blur",
            "a simple shape, fitted to the spectrum",
            "estimated from the boldest edges",
            "estimated on a reduced copy, as a large blur",
            "the mean of the best estimates",
        )[self.value]


class Candidate(NamedTuple):
    psf: Pixels
    curve: ToneCurve
    origin: Origin
    polishes: int = 0


class Entry(NamedTuple):
    """A candidate that has been tried. `polished` is what the polisher would make of it."""

    candidate: Candidate
    features: Float[np.ndarray, " _features"]
    polished: Pixels | None


class Standing(NamedTuple):
    candidate: Candidate
    forecast: Forecast
    merit: float


class Contest:
    """The candidates for the window at `place`, which `planes` hold under each tone curve.

    `scale` is the factor by which the planes have been shrunk.
    """

    def __init__(
        self,
        planes: Mapping[ToneCurve, Plane],
        odds: Mapping[ToneCurve, float],
        place: tuple[slice, ...],
        support: Shape,
        judge: Judge,
        scale: int = 1,
    ) -> None:
        self.place, self.support, self.scale = place, support, scale
        self._windows = {curve: _Window(plane.cut(place), support) for curve, plane in planes.items()}
        self.odds, self._judge = odds, judge
        self.entries: list[Entry] = []
        self._forecasts: list[Forecast] = []

    def sample(self, curve: ToneCurve) -> Sample:
        return self._windows[curve].sample()

    def window(self, curve: ToneCurve) -> Plane:
        return self._windows[curve].plane()

    def prepare(self) -> None:
        """Work that any candidate needs first, under each tone curve."""
        for window in self._windows.values():
            window.baseline()

    def tried(self, candidate: Candidate, polishes: int = 0) -> list[Entry]:
        """The candidate and its ever more polished copies, ready to be entered."""
        window, entries = self._windows[candidate.curve], []
        can_polish = len(self.support) == 2 and min(window.plane().values.shape) >= _LEAST_POLISHED
        for _ in range(1 + polishes * can_polish):
            psf = resized(centred(candidate.psf), self.support)
            trial = Trial(window.sample(), psf / psf.sum())
            polished, opinion = polish(trial, shipped("polisher")) if can_polish else (None, np.zeros(2))
            change = 0 if polished is None else np.log(1.001 - likeness(polished, trial.clues[0]))
            history = [candidate.origin is Origin.FORM, candidate.polishes > 0, self.scale > 1]
            features = np.r_[opinion, change, history, describe(trial, window.baseline())].astype(np.float32)
            entries.append(Entry(candidate._replace(psf=trial.psf), features, polished))
            if polished is not None:
                candidate = candidate._replace(psf=polished, polishes=candidate.polishes + 1)
        return entries

    def standings(self, *, ranked: bool = True) -> list[Standing]:
        """The best first, or else in the order of the entries."""
        likeliest, standings = max(self.odds.values()), []
        if len(self._forecasts) != len(self.entries):
            self._forecasts = self._judge(table(self.entries))
        for (candidate, _, _), forecast in zip(self.entries, self._forecasts, strict=True):
            handicap = _TONE_HANDICAP * np.log(likeliest / self.odds[candidate.curve])
            standings.append(Standing(candidate, forecast, forecast.merit - handicap))
        return sorted(standings, key=lambda each: -each.merit) if ranked else standings


def pooled(windows: Sequence[Sequence[Standing]], edges: Sequence[float]) -> list[Standing]:
    """Each candidate's standing over several windows, which count by the squares of their typical edges."""
    numbers = [[(*each.forecast, each.merit) for each in standings] for standings in windows]
    means = np.average(numbers, 0, np.square(edges) + 1e-30).tolist()
    return [
        Standing(each.candidate, Forecast(*mean[:-1]), mean[-1])
        for each, mean in zip(windows[0], means, strict=True)
    ]


def table(entries: list[Entry]) -> Float[np.ndarray, "candidates features"]:
    """Each entry's features, and how nearly it agrees with a candidate of another origin."""
    psfs = np.stack([entry.candidate.psf for entry in entries]).astype(np.float32)
    axes, origins = range(1, psfs.ndim), np.array([entry.candidate.origin.value for entry in entries])
    spectra = fft.rfftn(psfs / np.sqrt(np.sum(psfs**2, tuple(axes), keepdims=True)), axes=axes)
    is_own = ~np.isin(origins, (Origin.FORM.value, Origin.MEAN.value))
    rows = []
    for entry, spectrum, origin in zip(entries, spectra, origins, strict=True):
        others = spectra[is_own & (origins != origin)]
        agreement = fft.irfftn(others * spectrum.conj(), psfs.shape[1:], axes).max(initial=0)
        rows.append(np.r_[entry.features, np.log(1.01 - agreement), len(others) > 0])
    return np.array(rows, np.float32)


class _Window:
    """One tone curve's view of the window, which is prepared only if a candidate needs it."""

    def __init__(self, raw: Plane, support: Shape) -> None:
        # Before Python 3.12, a cached property would make the threads of all windows wait for each other.
        self.plane = plane = cache(lambda: prepared(raw))
        self.sample = sample = cache(lambda: Sample(plane(), support))
        self.baseline = cache(lambda: Baseline(sample()))
