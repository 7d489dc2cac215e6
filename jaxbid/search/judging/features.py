"""The numbers by which the judge knows a trial. None depends on the units, or on the prior that was used."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from jaxbid.measure.kernels import bright, likeness, reach, second_moments
from jaxbid.measure.periodic import around, squared_length
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.spectrum import Explanation
from jaxbid.search.judging.sample import Sample
from jaxbid.search.judging.trial import Trial

Numbers = list[float]

# By number of axes, the tiles along each axis: coarse ones tell whether a PSF suits the whole window, and
# fine ones whether anything in it is sharp.
_COARSE, _FINE = {1: 25, 2: 5, 3: 3}, {1: 200, 2: 24, 3: 7}
_TINY = 1e-20


class Baseline:
    """What the sample is like before any restoration."""

    def __init__(self, sample: Sample) -> None:
        self.squares = squared_length(sample.gradient)
        self.sizes = _tiles(np.sqrt(self.squares), _COARSE)
        self.sparsity = _sparsity(self.squares)
        activity, self.is_inner = around(around(self.squares)), sample.fading > 0.9
        self.is_flat = self.is_inner & (activity <= np.quantile(activity[self.is_inner][::7], 0.3))
        self.slopes, self.cover = _patches(self.squares), _patches(sample.fading**2)
        measured, plane = sample.measured, sample.plane
        self.numbers = [
            *_spectral(sample.power_spectrum.unblurred),
            *_crispness(self.squares, sample.image),
            *_spread(self.sparsity, self.sizes),
            _log(measured.noise / measured.contrast),
            _log(measured.steepness / measured.contrast + 0.01),
            _log(measured.contrast / (np.abs(sample.light).mean() + _TINY)),
            _log(self.sizes.std() / self.sizes.mean()),
            _log(plane.is_clipped.mean() + 1e-4),
            _log(plane.values.size),
            _log(max(sample.support)),
            *self.stand_out(around(sample.image) - sample.image),
            *(float(plane.values.ndim == axes) for axes in (1, 3)),
        ]

    def stand_out(self, detail: Pixels) -> Numbers:
        """How far fine detail rises above the noise in the few patches that have most of it.

        Under one blur it is spread thinly along all edges, while a sharp subject holds it all.
        """
        powers = _patches(detail**2)
        noise = np.quantile(powers / self.cover, 0.35) + _TINY
        excess = np.maximum(powers - 1.3 * noise * self.cover, 0)
        shares = excess / (self.slopes + 10 * noise)
        return [
            *np.log(np.quantile(powers / noise + 0.1, [0.8, 0.95, 1])).tolist(),
            *np.log(np.quantile(shares, [0.7, 0.93, 1]) + 1e-4).tolist(),
            _log(excess.sum() / (self.slopes.sum() + _TINY) + 1e-4),
            _log((np.average(self.slopes, weights=excess + _TINY) + _TINY) / (self.slopes.mean() + _TINY)),
        ]


def describe(trial: Trial, baseline: Baseline) -> Float[np.ndarray, " features"]:
    sample, explanation = trial.sample, trial.explanation
    unblurred, clues = sample.power_spectrum.unblurred, trial.clues
    numbers = [
        *baseline.numbers,
        *_spectral(explanation),
        _log((explanation.misfit + 1e-3) / (unblurred.misfit + 1e-3)),
        float(np.arcsinh(30 * (unblurred.misfit - explanation.misfit))),
        _log(trial.damping),
        _log(trial.noise / sample.measured.noise),
        *(_log(np.linalg.norm(each) / np.linalg.norm(clues[0]) + 1e-3) for each in clues[1:]),
        *(float(np.arcsinh(5 * np.sum(each * clues[0]) / np.sum(clues[0] ** 2))) for each in clues[2:]),
        *_edges(trial, baseline),
        *_ringing(trial, baseline),
        *_crispness(trial.squares, trial.image),
        *_shape(trial.psf),
        *baseline.stand_out(trial.unexplained()),
        *_amplification(trial, baseline),
    ]
    return np.nan_to_num(np.array(numbers, np.float32))


def _spectral(explanation: Explanation) -> Numbers:
    return [
        _log(explanation.misfit + 1e-3),
        explanation.slope,
        explanation.softness,
        explanation.anisotropy,
        explanation.fading,
        explanation.promise,
    ]


def _edges(trial: Trial, baseline: Baseline) -> Numbers:
    """The right PSF makes edges sparser everywhere, and more so than if it were turned half round."""
    sparsity, turned = _sparsity(trial.squares), _sparsity(trial.turned_squares())
    growth = np.log((_tiles(np.sqrt(trial.squares), _COARSE) + _TINY) / (baseline.sizes + _TINY))
    changes = (np.arcsinh(10 * (sparsity - baseline.sparsity)), np.arcsinh(30 * (sparsity - turned)), growth)
    return [number for change in changes for number in _spread(change, baseline.sizes)]


def _ringing(trial: Trial, baseline: Baseline) -> Numbers:
    """A wrong PSF makes negative light, overshoots the brightest pixels, and ripples flat areas."""
    sample, is_inner = trial.sample, baseline.is_inner
    light, change = sample.light[is_inner], (trial.image - sample.image)[is_inner]
    restored, size = light + change, np.abs(change).mean() + _TINY
    excesses = (-restored, light.min() - restored, restored - light.max())
    energies = [
        _log(each[baseline.is_flat].mean() / (each.mean() + _TINY))
        for each in (trial.squares, baseline.squares)
    ]
    return [
        *(_log(np.maximum(each, 0).mean() / size + 1e-4) for each in excesses),
        _log(np.maximum(-restored, 0).mean() / (np.abs(light).mean() + _TINY) + 1e-6),
        _log(size / sample.measured.contrast),
        _log(change.std() / size),
        _log(trial.squares.mean() / (baseline.squares.mean() + _TINY)),
        energies[0] - energies[1],
    ]


def _amplification(trial: Trial, baseline: Baseline) -> Numbers:
    """A part that was already sharp is amplified far more than the rest."""
    before = baseline.slopes + 0.1 * baseline.slopes.mean() + _TINY
    factors = _patches(trial.squares) / before
    return np.log(
        np.quantile(factors, [0.9, 1]) / (np.average(factors, weights=before) + _TINY) + 0.1
    ).tolist()


def _crispness(squares: Pixels, image: Pixels) -> Numbers:
    """Curvature over slope, where edges are strong. A picture with a sharp subject has some of each."""
    curvature = _tiles((around(image) - image) ** 2, _FINE)
    slopes = _tiles(squares, _FINE)
    strength = np.sqrt(slopes) * (slopes >= np.quantile(slopes, 0.6))
    return _spread(np.log((curvature + _TINY) / (slopes + _TINY)), strength)


def _shape(psf: Pixels) -> Numbers:
    widths = [np.linalg.eigvalsh(second_moments(bright(psf, share))) for share in (0.02, 0.25)]
    height = np.sum(psf**2)
    return [
        *(_log(each[end]) for each in widths for end in (0, -1)),
        _log(height),
        _log(psf.max() / height),
        _log(1.001 - bright(psf, 0.1).sum()),
        _log(np.sum((psf - around(psf)) ** 2) / height),
        _log(1.001 - likeness(psf, np.flip(psf))),
        float(np.max(reach(psf, 0.98) / np.array(psf.shape))),
    ]


def _sparsity(squares: Pixels) -> Float[np.ndarray, " tiles"]:
    return np.log((np.sqrt(_tiles(squares, _COARSE)) + _TINY) / (_tiles(np.sqrt(squares), _COARSE) + _TINY))


def _patches(values: Pixels) -> Float[np.ndarray, " patches"]:
    """The means over each fine tile and its neighbours."""
    shape = [min(_FINE[values.ndim], side) for side in values.shape]
    return around(_tiles(values, _FINE).reshape(shape)).ravel() + _TINY


def _tiles(values: Pixels, counts: dict[int, int]) -> Float[np.ndarray, " tiles"]:
    # Sums along the last axis are the quickest, so that one shrinks first.
    for axis, side in reversed(list(enumerate(values.shape))):
        starts = _starts(side, min(counts[values.ndim], side))
        values = np.add.reduceat(values, starts, axis) * (len(starts) / side)
    return values.ravel().astype(float)


@lru_cache(64)
def _starts(side: int, count: int) -> Int[np.ndarray, " count"]:
    return np.linspace(0, side, count + 1).astype(int)[:-1]


def _spread(values: Float[np.ndarray, " tiles"], weights: Float[np.ndarray, " tiles"]) -> Numbers:
    """The weighted mean, and how far below and above it the outer tenths begin."""
    order, weights = np.argsort(values), weights + _TINY
    mean, shares = np.average(values, weights=weights), np.cumsum(weights[order]) / weights.sum()
    return [float(mean), *(np.interp([0.1, 0.9], shares, values[order]) - mean).tolist()]


def _log(value: float | np.floating) -> float:
    return float(np.log(value + _TINY))
