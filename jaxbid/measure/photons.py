"""The noise of an image, which grows with the light and may be shared by neighbours, and its black."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbid.annotations import Pixels, Shape
from jaxbid.measure.kernels import resized, transfer
from jaxbid.measure.spectrum import power_of, steepness_on
from jaxbid.measure.statistics import averaged, binned, finest_noise, patched

# The pixels are ranked by brightness, and their noise is measured between these quantiles.
_RANKS = (0.25, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99, 0.997)
_FEWEST = 30
# The darkest part of an image is at this quantile, which is so many deviations below the mean of a flat sky.
_DARKEST, _BELOW = 0.03, 1.88
# Above this share of the way to the clip level, a part of the noise is cut off.
_UNCLIPPED = 0.95
# Without a PSF, what larger pixels show past this many times the finest noise is more likely the scene.
COARSEST_GRAIN = 4
# The sides of the pixels on which shared noise is measured, and the weight of each in the fit.
_SCALES = {1: 0.3, 2: 1.0, 3: 1.0, 4: 1.0, 6: 0.5}
# Noise whose power grows by less than this factor from the finest scale to the next is white.
_WHITE = 1.25
# The widths, in pixels, of the smoothing that noise may have had, and the slopes of a scene's spectrum.
_SMOOTHINGS, _SLOPES = np.arange(0, 2.01, 0.05), (0.0, 0.7, 1.4)
# The PSF averages noise at least so many times more than that smoothing.
_WITHIN = 1.5
# What is less than this share of the range is no noise.
_ROUNDING = 1e-9
# About so many pixels are searched for it.
_SEARCHED = 200_000
# An offset that is taken too high would cut into a haze, so it is put this much further below the ground.
_OFFSET_MARGIN = 1.3
# At most this share of the rise from the ground to the median is haze that lies on the ground too.
_HAZE = 0.3
# A black that is further below than this many ranges constrains nothing, and only costs precision.
_DEEPEST = 10
# The noise is at least that of so many photons.
_LEAST_PHOTONS = 0.03
# The peakedness past which a scene is one of sources: if it is dark, if it has photon noise, and in any case.
_PEAKED, _VERY_PEAKED, _ONLY_SOURCES = 3, 8, 50
# A frame of which less than this share lies at the ground says little of shared noise. The ground
# takes in this share of the range.
_CROWDED, _DIM = 0.25, 0.02
# Within this many deviations of the ground a place is empty.
_EMPTY = 2
# With photon noise, sources leave a part of the frame empty. Without, they light only this share of it.
# Where hardly anything stands out of the noise, no picture shows.
_FILLED, _SPARSE, _BARE = 0.85, 0.1, 0.01

Samples = Float[np.ndarray, " _samples"]


class Light(NamedTuple):
    """At the scales that the blur leaves, the noise's variance is `noise**2 + shot * (value - ground)`.

    Attributes:
        ground: The level of the darkest part: the sky, or a camera's offset and the stray light.
        noise: The standard deviation there, of white noise that is as strong at those scales.
        shot: The variance that each unit of light adds: one over the photons in a unit, or 0.
        black: The level of no light. No scene is darker. It is far below the data if they are signed.
        peakedness: How many times further the brightest part is above the median than the ground is below.
        lit: The share of the frame that is not empty.
        sharing: How many times less than `noise` one pixel scatters, because neighbours share their noise.
        is_signed: Whether some sources are negative.
    """

    ground: float
    noise: float
    shot: float
    black: float
    median: float
    peakedness: float
    lit: float = 1.0
    sharing: float = 1.0
    is_signed: bool = False

    def variance(self, values: Pixels | float) -> Pixels | np.floating:
        return self.noise**2 + self.shot * np.maximum(values - self.ground, 0)

    def is_counts(self, axes: int, is_colour: bool) -> bool:
        """Whether it is anything but a picture of lit surfaces, which is all that the network knows."""
        if axes != 2 or self.peakedness > _ONLY_SOURCES or (self.lit < _BARE and not is_colour):
            return True
        rise, is_peaked = self.median - self.ground, self.peakedness > _PEAKED
        has_photons = self.shot * (1 + self.peakedness) * (rise + self.noise) > 0.5 * self.noise**2 > 0
        return not is_colour and (
            (self.peakedness > _VERY_PEAKED or self.lit < _FILLED)
            if has_photons
            else is_peaked and self.lit < _SPARSE
        )

    def lowered(self, by: float) -> "Light":
        return self._replace(ground=self.ground - by, black=self.black - by, median=self.median - by)


class _Line(NamedTuple):
    """The variance at one level, and its slope."""

    level: float
    variance: float
    shot: float

    def at(self, levels: Pixels | float) -> Pixels | np.floating:
        least = min(self.variance / 4, _LEAST_PHOTONS * self.shot**2) if self.shot else self.variance
        return np.maximum(self.variance + self.shot * (levels - self.level), least)


def measure_light(
    image: Pixels, zero: float = 0.0, clip_level: float = math.inf, psf: Pixels | None = None
) -> Light:
    """The image is NaN where it was not observed. `zero` is the value that stands for no light.

    The PSF tells how much of the finest variation may be the scene's.
    """
    is_seen = np.isfinite(image)
    if not is_seen.any():
        return Light(zero, 0.0, 0.0, zero, zero, 0.0)
    if image.ndim == 2 and not (is_seen[:, 1:] & is_seen[:, :-1]).any():
        # A colour of a mosaic has its neighbours two pixels away.
        row, column = np.argwhere(is_seen)[0] % 2
        image, is_seen, psf = image[row::2, column::2], is_seen[row::2, column::2], None
    levels = (local := averaged(whole := patched(image), 1))[is_seen]
    wide = averaged(local, 2)
    lowest, median = np.quantile(_sampled(wide[is_seen]), [_DARKEST, 0.5]).tolist()
    brightest, faintest = float(levels.max()), float(levels.min())
    image = np.where(local > lowest + _UNCLIPPED * (clip_level - lowest), np.nan, image)
    leak = None if psf is None else _leak(psf) * averaged((local - wide) ** 2, 1)
    line = _photon_transfer(image, local, leak, zero)
    excess, scatter = _shared(image, whole, line, psf)
    margin = max(math.sqrt(excess * line.at(lowest)), _DIM * (float(wide[is_seen].max()) - lowest))
    if excess > COARSEST_GRAIN**2 and np.mean(wide[is_seen] < lowest + margin) < _CROWDED:
        # With no empty place to measure it in, much of that is the scene's texture.
        excess, scatter = COARSEST_GRAIN**2, COARSEST_GRAIN**2 * scatter / excess
    line = _Line(line.level, excess * line.variance, excess * line.shot)
    ground = min(lowest + _BELOW * math.sqrt(line.at(lowest) * 0.166**image.ndim), median)
    noise, peakedness = math.sqrt(line.at(ground)), max(brightest - median, median - faintest)
    # A camera's offset is where the noise would vanish. Data whose sky was taken away go below zero.
    offset = ground - _OFFSET_MARGIN * noise**2 / line.shot if line.shot else zero
    dips = ((faintest, 1 / 3), (float(wide[is_seen].min()), 0.166))
    dip = min(level + 6 * math.sqrt(line.at(level) * share**image.ndim) for level, share in dips)
    if is_signed := dip < min(zero, max(offset, ground - noise)):
        black = faintest - (ground - faintest) * (_DEEPEST if psf is None else min(2 / psf.max(), 300))
    else:
        black = max(zero, offset if dip > offset else zero, ground - _DEEPEST * (brightest - ground))
        # A volume's haze is never quite that of its PSF, which would dig a wide moat into the background.
        if image.ndim == 3 and brightest - median > median - faintest:
            black = max(black, ground - _HAZE * (median - ground) - noise)
        black = min(black, float(np.quantile(binned(whole, 4), _DARKEST / 10)))
    peakedness /= median - ground + noise + 1e-30
    lit = float(np.mean(levels > ground + _EMPTY * noise))
    return Light(
        ground, noise, line.shot, black, median, peakedness, lit, math.sqrt(excess / scatter), is_signed
    )


def _photon_transfer(image: Pixels, local: Pixels, leak: Pixels | None, zero: float) -> _Line:
    """From second differences along every axis. `leak` is how much of their power may be the scene's."""
    ripple, inner = _ripple(image, (1,) * image.ndim)
    is_used = _is_noisy(ripple, image[inner], local[inner])
    squares, levels = _sampled(ripple[is_used]).astype(float) ** 2, _sampled(local[inner][is_used])
    leaks = np.zeros_like(levels) if leak is None else _sampled(leak[inner][is_used])
    parts = np.split(np.argsort(levels), np.round(np.multiply(_RANKS, len(levels))).astype(int))
    rows = []
    for part in (part for part in parts if len(part) >= _FEWEST):
        if leaks[part].mean() > 0.05 * _clipped_mean(squares[part]):
            part = part[leaks[part] <= np.median(leaks[part])]
        rows.append(
            (levels[part].mean(dtype=float), _clipped_mean(squares[part]), leaks[part].mean(), len(part))
        )
    if not rows:
        return _Line(zero, finest_noise(image) ** 2, 0.0)
    levels, variances, leaks, counts = np.transpose(rows)
    # Within the noise, a pixel's rank says little of its light.
    is_dark = levels - levels[0] <= 4 * math.sqrt(variances[0] / 3**image.ndim)
    is_dark[-1] = len(rows) == 1
    level, variance = (np.average(each[is_dark], weights=counts[is_dark]) for each in (levels, variances))
    if is_dark.all():
        return _Line(float(level), float(variance), 0.0)
    # Neighbouring differences share pixels, so each axis halves the independent ones.
    errors = np.hypot(variances / np.sqrt(counts), variance / np.sqrt(counts[is_dark].sum()))[~is_dark]
    rises, is_clean = levels[~is_dark] - level + 1e-30, (leaks < 0.25 * variances)[~is_dark]
    slopes, slack = (variances[~is_dark] - variance) / rises, errors * math.sqrt(3 * 2**image.ndim) / rises
    # Detail only ever adds to the ripple, so the brightness with the lowest sure slope is the cleanest.
    bound = np.min(slopes + 2 * slack)
    is_fitting = slopes <= bound
    shot = float(np.average(slopes[is_fitting], weights=(slack[is_fitting] + 1e-30) ** -2))
    if not (is_clean & is_fitting).any() and level > zero:
        # Sharp stars hide the slope, so the ground's noise is taken to be that of its photons.
        shot = min(shot, variance / (level - zero))
    return _Line(float(level), float(variance), max(float(shot), 0.0))


def _shared(image: Pixels, whole: Pixels, line: _Line, psf: Pixels | None) -> tuple[float, float]:
    """Resampling and stacking smooth the finest noise away, which larger pixels show, away from sources.

    This is the noise's power at low frequencies, and the variance of a pixel, both over the finest power.
    """
    side = int((_SEARCHED / min(len(image), 32) ** (image.ndim == 3)) ** (1 / min(image.ndim, 2)))
    shape = tuple(map(min, image.shape, (32, side, side)[-image.ndim :]))
    if not line.variance or min(shape[-2:]) < 5 * max(_SCALES) or image.size < 25 * _FEWEST:
        return 1.0, 1.0
    image, level = resized(image, shape), averaged(averaged(whole := resized(whole, shape), 2), 2)
    variance = np.asarray(line.at(level))
    contrast = averaged((level - averaged(level, 4)) ** 2 / variance, 5)
    is_noisy = averaged(np.abs(whole - level), 2) > 1e-3 * np.sqrt(variance)
    is_quiet = is_noisy & (contrast <= np.quantile(contrast[is_noisy], 0.4) if is_noisy.any() else False)
    # Planes are seldom resampled, and there are few of them.
    scales = [(1, each, each)[-image.ndim :] for each in _SCALES]

    def power(steps: Shape) -> float:
        ripple, inner = _ripple(image, steps)
        ratios = (ripple**2 / variance[inner])[is_quiet[inner] & np.isfinite(ripple)]
        return _clipped_mean(ratios) if len(ratios) >= _FEWEST else 0.0

    powers = [power(each) for each in scales[:2]]
    if not 0 < _WHITE * powers[0] < powers[1]:
        return 1.0, 1.0
    if psf is None:
        return (excess := min(powers[1] / powers[0], COARSEST_GRAIN**2)), excess
    if not all(powers := powers + [power(each) for each in scales[2:]]):
        return 1.0, 1.0
    return _noise_spectrum(np.array(powers), scales, psf)


def _noise_spectrum(powers: Samples, scales: list[Shape], psf: Pixels) -> tuple[float, float]:
    """As `_shared`, from the ripples' powers: of white noise under a Gaussian, and of a blurred scene."""
    grid = (16, 64, 64)[-psf.ndim :]
    impulse, axes = resized(np.ones((1,) * psf.ndim), grid), range(psf.ndim)
    bands = np.array(
        [power_of(np.fft.rfftn(_ripple(impulse, each)[0], grid, axes)).ravel() for each in scales]
    )
    bands /= bands.sum(1, keepdims=True)
    lines = [np.fft.fftfreq(64), np.fft.rfftfreq(64)][-psf.ndim :]
    lateral = np.broadcast_to(
        sum(np.ix_(*((2 * np.pi * each) ** 2 for each in lines))), steepness_on(grid).shape
    )
    spectra = np.exp(-np.outer(_SMOOTHINGS**2, lateral))
    blur = power_of(transfer(psf, grid)).ravel()
    scenes = np.array([bands @ (blur / (steepness_on(grid).ravel() + 0.01) ** each) for each in _SLOPES])
    noises, shares = spectra @ bands.T, np.append(0, np.geomspace(0.03, 1e6, 60))
    # By smoothing, slope, the scene's share and scale.
    models = noises[:, None, None] + (scenes / scenes[:, -1:])[:, None] * shares[:, None]
    misses, weights = np.log(powers / models), np.array(list(_SCALES.values()))
    levels = np.average(misses, -1, weights)
    # The smoothing must earn its place.
    costs = (misses - levels[..., None]) ** 2 @ weights + 0.03 * _SMOOTHINGS[:, None, None]
    # What smoothed the noise has smoothed the scene too, so it is a part of the PSF.
    costs[1:][spectra[1:].mean(1) < _WITHIN * np.sum(psf.sum(tuple(axes[:-2])) ** 2)] = np.inf
    best = np.unravel_index(np.argmin(costs), costs.shape)
    level = max(math.exp(levels[best]), 1.0) if best[0] else 1.0
    return level, level * float(spectra[best[0]].mean())


def _leak(psf: Pixels) -> float:
    """The power of a point's ripple, over that of its local contrast."""
    point = np.pad(psf, 3)
    contrast = averaged(point, 1) - averaged(averaged(point, 1), 2)
    return float(np.sum(_ripple(point, (1,) * psf.ndim)[0] ** 2) / (np.sum(contrast**2) + 1e-30))


def _ripple(image: Pixels, steps: Shape) -> tuple[Pixels, tuple[slice, ...]]:
    """Second differences of pixels of this size, with the variance of white noise, and where they lie."""
    steps = tuple(step * (n > 2) for step, n in zip(steps, image.shape, strict=True))
    ripple, inner = _boxed(image, [max(step, 1) for step in steps]), []
    for axis, step in enumerate(steps):
        if step:
            lines = np.moveaxis(ripple, axis, 0)
            lines = (lines[: -2 * step] - 2 * lines[step:-step] + lines[2 * step :]) * math.sqrt(step / 6)
            ripple = np.moveaxis(lines, 0, axis)
        inner.append(slice(start := 3 * step // 2, start + ripple.shape[axis]))
    return ripple, tuple(inner)


def _boxed(image: Pixels, sides: list[int]) -> Pixels:
    """The means of all boxes that lie inside."""
    for axis, side in enumerate(sides):
        if side > 1:
            lines, count = np.moveaxis(image, axis, 0), image.shape[axis] - side + 1
            total = sum((lines[at : at + count] for at in range(1, side)), lines[:count])
            image = np.moveaxis(total / side, 0, axis)
    return image


def _is_noisy(ripple: Pixels, values: Pixels, local: Pixels) -> Bool[np.ndarray, "..."]:
    """Areas that are constant have no noise, and say nothing of the rest."""
    # Resampling by an FFT leaves its rounding there.
    least = _ROUNDING * np.ptp(local)
    return np.isfinite(ripple) & (
        (np.abs(ripple) > least) | (np.abs(values - local) > 1e-5 * np.abs(local) + least)
    )


def _sampled(values: Samples) -> Samples:
    return values[:: 1 + 2 * (len(values) // 80_000)]


def _clipped_mean(squares: Samples) -> float:
    """Without the few that an edge or a flaw has made huge. A median would stick to steps in low counts."""
    return float(np.mean(np.minimum(squares, 10 * np.quantile(squares, 0.7) or np.inf)))
