"""How well a PSF explains an image's power spectrum.

This is the evidence of a Gaussian model with a circulant covariance (Whittle's likelihood): a scene whose
power falls as some power of the frequency and varies smoothly with direction, blurred, plus noise. Every PSF
is judged under that one prior, so their evidences can be compared.
"""

import math
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxbid.annotations import Pixels
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.statistics import faded_gradient
from jaxbid.operators.space import Shape

Bins = Float[np.ndarray, " bins"]

# The squared gradient, per unit amplitude, at which the scene's power is quoted.
_MIDDLE = 0.25


class Frequencies(NamedTuple):
    """Those of a real FFT, without the lowest, which a taper smears too much.

    Attributes:
        steepness: The power of the gradient at each.
        scene: The terms of the logarithm of the scene's power, and `noise` those of the noise's.
        importance: The weight of each in the fit. They add up to 1.
    """

    is_used: Bool[np.ndarray, "..."]
    steepness: Bins
    scene: Float[np.ndarray, "_terms bins"]
    noise: Float[np.ndarray, "2 bins"]
    importance: Bins


@lru_cache(8)
def steepness_on(grid: Shape) -> Float[np.ndarray, "..."]:
    """The power of the gradient at each frequency of a real FFT."""
    frequencies = [np.fft.fftfreq(n) for n in grid[:-1]] + [np.fft.rfftfreq(grid[-1])]
    return np.asarray(sum(np.ix_(*(2 - 2 * np.cos(2 * np.pi * each) for each in frequencies))), np.float32)


@lru_cache(8)
def frequencies_on(grid: Shape) -> Frequencies:
    axes, lines = len(grid), [np.fft.fftfreq(n) for n in grid[:-1]] + [np.fft.rfftfreq(grid[-1])]
    angles = np.stack(np.meshgrid(*(2 * np.pi * each for each in lines), indexing="ij"))
    steepness = np.sum(2 - 2 * np.cos(angles), axis=0)
    is_used = steepness > (3 * np.pi / max(grid)) ** 2
    steepness, angles = steepness[is_used], angles[:, is_used]
    direction, ones = angles / np.linalg.norm(angles, axis=0), np.ones_like(steepness)
    pairs = [direction[a] * direction[b] - (a == b) / axes for a in range(axes) for b in range(a + 1)]
    # Straight edges in a scene, and the pixel grid, favour the axes.
    axial = np.sum(direction**4, axis=0)
    axial = axial - axial.mean() if axial.size else axial
    # Long ones, as of fences and lines of print, put a narrow ridge on them.
    ridges = [np.exp(-((each * n / 2 / np.pi) ** 2) / 3) for each, n in zip(angles, grid, strict=True)]
    scene = [ones, np.log(_MIDDLE / steepness), -steepness, *pairs, axial, *ridges[: axes * (axes > 1)]]
    # Low frequencies are few, but hold most of what tells one blur from another.
    importance = 1 / (steepness + 0.1) ** (0.5 * (axes - 1))
    importance /= max(importance.sum(), 1e-20)
    return Frequencies(is_used, steepness, np.stack(scene), np.stack([ones, -steepness]), importance)


_SEGMENTS = 64
# A fit of more frequencies takes its first steps on one in so many.
_MANY_BINS, _THINNING = 5000, 7
# The slope and the softness of a typical scene.
_TYPICAL = np.array([0.2, 0.2])


class Explanation(NamedTuple):
    """The best fit of the spectrum for one PSF.

    Attributes:
        misfit: Minus the log evidence per frequency, 0 for a perfect fit.
        noise: The standard deviation of the noise, at the frequencies where it overtakes the scene.
        detail: The root mean square of the scene's gradient, had it everywhere the power that it has there.
        promise: The gain in dB of a Wiener filter, were this fit the truth.
        determined: The share of the frequencies at which the blurred scene outweighs the noise.
    """

    misfit: float
    noise: float
    detail: float
    promise: float
    determined: float


class Fit(NamedTuple):
    """`values` are the log power, slope, softness and anisotropy of the scene, and the log power and fading
    of the noise. `scene` and `noise` are the powers that they give."""

    values: Float[np.ndarray, " terms"]
    scene: Bins
    noise: Bins
    misfit: float


class PowerSpectrum:
    """The power of an image's gradient, averaged over overlapping tapered segments of the given side.

    The image is NaN where it was not observed.
    """

    def __init__(self, image: Pixels, side: int) -> None:
        self.gradient = faded_gradient(image)
        self.grid = tuple(min(side, size) for size in image.shape)
        self._axes = tuple(range(-image.ndim, 0))
        taper = reduce(np.multiply.outer, (np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in self.grid))
        segments = np.concatenate([_segments(step, self.grid) for step in self.gradient]) * taper.astype(
            image.dtype
        )
        power = power_of(fft.rfftn(segments, axes=self._axes)).sum(0) * image.ndim / len(segments)
        self._lag_window = fft.irfftn(power_of(fft.rfftn(taper)), self.grid, self._axes) / np.sum(taper**2)
        self._bins = frequencies_on(self.grid)
        self._measured = np.maximum(power[self._bins.is_used] / np.sum(taper**2), 1e-20)

    @cached_property
    def unblurred(self) -> Explanation:
        return self.explain(np.ones((1,) * len(self.grid)))

    def misfit(self, psf: Pixels) -> float:
        return self.fit(psf).misfit

    def fit(self, psf: Pixels, near: Fit | None = None) -> Fit:
        """It ends sooner from the fit of a PSF that is `near` this one."""
        return self._fit(self._gain(psf), near)

    def explain(self, psf: Pixels) -> Explanation:
        _, steepness, terms, _, importance = self._bins
        gain, count = self._gain(psf), len(terms)
        values, scene, noise, misfit = self._fit(gain)
        clear, logs = scene / (scene + noise), values[:count] @ terms
        crossing = importance * clear * (1 - clear)
        crossing /= crossing.sum()
        # The errors are summed over the image's own spectrum, which is the gradient's over `steepness`.
        before = np.sum((scene * (gain**-0.5 - 1) ** 2 + noise) / steepness)
        after = np.sum(scene / gain * (1 - clear) / steepness)
        return Explanation(
            misfit=misfit,
            noise=math.sqrt(crossing @ (noise / steepness)),
            detail=math.exp(crossing @ logs / 2),
            promise=float(10 * np.log10(before / after)),
            determined=float(clear.mean()),
        )

    def _fit(self, gain: Bins, near: Fit | None = None) -> Fit:
        values = self._first_guess(gain) if near is None else near.values
        if near is None and gain.size > _MANY_BINS:
            values = self._scored(gain, values, _THINNING).values
        return self._scored(gain, values, 1)

    def _scored(self, gain: Bins, values: Float[np.ndarray, " terms"], stride: int) -> Fit:
        """The scene and the noise, by Fisher scoring. The noise may fade with frequency, as in a JPEG."""
        gain, measured, steepness, terms, noise_terms, importance = (
            np.ascontiguousarray(each[..., ::stride]) for each in (gain, self._measured, *self._bins[1:])
        )
        importance, count = importance / importance.sum(), len(terms)
        centre, stiffness = np.zeros(count + 2), np.full(count + 2, 2e-3)
        centre[1:3], stiffness[:3], stiffness[count:] = _TYPICAL, (0, 4e-2, 2e-2), (0, 1e-2)

        def parts(values: Float[np.ndarray, " terms"]) -> tuple[Bins, Bins, float]:
            scene = gain * np.exp(values[:count] @ terms)
            noise = steepness * np.exp(values[count:] @ noise_terms)
            ratio = measured / (scene + noise)
            return (
                scene,
                noise,
                importance @ (ratio - np.log(ratio) - 1) + stiffness @ (values - centre) ** 2 / 2,
            )

        (scene, noise, misfit), bounded = parts(values), [2, count + 1]
        for _ in range(25):
            slopes = np.concatenate([terms * scene, noise_terms * noise]) / (scene + noise)
            weighted = slopes * importance
            pull = weighted @ (measured / (scene + noise) - 1) - stiffness * (values - centre)
            # Softness and fading stay between 0 and 1, and take no part in a step that pushes them out.
            pinned = np.zeros(count + 2)
            pinned[bounded] = 1e6 * np.where(pull[bounded] < 0, values[bounded] <= 0, values[bounded] >= 1)
            step = np.linalg.solve(weighted @ slopes.T + np.diag(stiffness + pinned + 1e-4), pull)
            before = misfit
            for length in np.array([1, 0.3, 0.1]) / max(1, np.abs(step).max() / 2):
                trial = values + length * step
                trial[bounded] = np.clip(trial[bounded], 0, 1)
                if (tried := parts(trial))[2] < misfit:
                    values, (scene, noise, misfit) = trial, tried
                    break
            if before - misfit < 2e-4:
                break
        return Fit(values, scene, noise, float(misfit))

    def _first_guess(self, gain: Bins) -> Float[np.ndarray, " terms"]:
        steepness, values = self._bins.steepness, np.zeros(len(self._bins.scene) + 2)
        strong, weak = gain >= 0.2 * gain.max(), steepness >= np.median(steepness)
        values[0] = np.mean(np.log(self._measured / gain)[strong])
        values[-2] = np.log(np.quantile((self._measured / steepness)[weak], 0.3))
        return values

    def _gain(self, psf: Pixels) -> Bins:
        """The PSF's power transfer, smeared as the taper smears the measurement."""
        folded = np.pad(psf, [(0, -size % n) for size, n in zip(psf.shape, self.grid, strict=True)])
        folded = folded.reshape(
            [part for size, n in zip(folded.shape, self.grid, strict=True) for part in (size // n, n)]
        )
        power = power_of(fft.rfftn(folded.sum(tuple(range(0, folded.ndim, 2)))))
        smeared = fft.rfftn(fft.irfftn(power, self.grid, self._axes) * self._lag_window).real
        return np.maximum(smeared[self._bins.is_used], 1e-12)


def power_of(spectrum: Complex[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return np.real(spectrum) ** 2 + np.imag(spectrum) ** 2


def _segments(image: Pixels, shape: Shape) -> Float[np.ndarray, "segments *shape"]:
    """Windows that overlap by about half, or an even sample of them."""
    most = math.ceil(_SEGMENTS ** (1 / image.ndim))
    corners = (
        np.linspace(0, size - n, min(most, math.ceil(2 * size / n) - 1)).astype(int)
        for size, n in zip(image.shape, shape, strict=True)
    )
    return np.lib.stride_tricks.sliding_window_view(image, shape)[np.ix_(*corners)].reshape(-1, *shape)
