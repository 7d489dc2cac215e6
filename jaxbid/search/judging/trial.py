"""A quick restoration of a window with one PSF. The polisher and the judge both read their clues off it.

It is a few FFTs in NumPy, so it compiles nothing, and is the same whatever prior proposed the PSF.
"""

import math
from functools import cached_property, lru_cache, reduce

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from jaxbid.measure.kernels import from_transfer, resized, transfer
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Plane
from jaxbid.measure.spectrum import power_of
from jaxbid.measure.statistics import patched
from jaxbid.operators.space import Shape, fast_size

Spectrum = Complex[np.ndarray, "..."]
Gradient = Float[np.ndarray, "axes *grid"]

# An area counts as quite flat below this share of the typical squared step.
_QUIET = 0.015
# An estimated PSF errs, and its errors are taken as noise of this share of the typical step.
_PSF_ERROR = 0.04
# For each step towards a cartoon: the least edge that is kept, over the typical one, and how firmly.
_CARTOON = ((1.0, 0.03), (1.3, 0.12))


class Sample:
    """A window on a periodic grid, its gradient faded out towards the borders so that it wraps round."""

    def __init__(self, plane: Plane, support: Shape) -> None:
        self.plane, self.support, self.measured = plane, support, plane.measure()
        self.power_spectrum, frame = plane.spectrum(support), plane.values.shape
        self.grid = tuple(map(fast_size, frame))
        self._axes = tuple(range(len(frame)))
        self.fading = self._on_grid(reduce(np.multiply.outer, map(_fading, frame, support)))
        self.light = self._on_grid(patched(plane.with_holes()) - plane.black)
        self.gradient = np.stack([self._on_grid(each) for each in self.power_spectrum.gradient]) * self.fading
        self.steepness = steepness_on(self.grid)
        self._integral = (self.steepness > 0) / np.maximum(self.steepness, 1e-9)
        self._lags = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in self.power_spectrum.grid]
        tapers = (np.cos(np.pi * each / len(each), dtype=np.float32) ** 2 for each in self._lags)
        self._lag_taper = reduce(np.multiply.outer, tapers)
        self.spectrum = self.integrated(self.gradient)
        self.image = self.invert(self.spectrum)

    def invert(self, spectrum: Spectrum) -> Pixels:
        return fft.irfftn(spectrum, self.grid, self._axes)

    def integrated(self, gradient: Gradient) -> Spectrum:
        """The spectrum of the image whose gradient is nearest to this."""
        pull = -gradient.sum(0)
        for axis, step in enumerate(gradient):
            _add_rolled(pull, step, 1, axis)
        return fft.rfftn(pull) * self._integral

    def smoothed(self, product: Spectrum) -> Spectrum:
        """A product of two images' spectra, as that of their gradients, on the power spectrum's grid."""
        *leading, last = self._axes
        covariance = product * self.steepness
        # Few lags are kept, so the others are dropped before the last axis is transformed.
        for axis in leading:
            covariance = fft.ifft(covariance, axis=axis, overwrite_x=True).take(self._lags[axis], axis)
        return fft.rfftn(fft.irfft(covariance, self.grid[last])[..., self._lags[last]] * self._lag_taper)

    def _on_grid(self, values: Pixels) -> Pixels:
        return np.pad(values, [(0, m - n) for n, m in zip(values.shape, self.grid, strict=True)]).astype("f4")


class Trial:
    """What one PSF makes of a sample."""

    def __init__(self, sample: Sample, psf: Pixels) -> None:
        self.sample, self.psf = sample, resized(psf, sample.support)
        self.explanation = explanation = sample.power_spectrum.explain(self.psf)
        self.noise = max(explanation.noise, sample.measured.noise / 3)
        self.transfer = transfer(psf, sample.grid)
        self.damping = 2 * (self.noise**2 + (_PSF_ERROR * sample.measured.steepness) ** 2)
        self.damping /= max(explanation.detail, sample.measured.contrast / 100) ** 2
        self._gain = power_of(self.transfer)
        self._evened = sample.spectrum * (1 / (self._gain + self.damping * sample.steepness))
        self._restored = self._evened * self.transfer.conj()
        self.image = sample.invert(self._restored)
        self.gradient = gradient_of(self.image)
        self.squares = squared_length(self.gradient)
        self.activity = around(self.squares)

    def unexplained(self) -> Pixels:
        """What the restoration, blurred again, leaves of the sample."""
        return self.sample.invert(self._evened * (self.damping * self.sample.steepness))

    def turned_squares(self) -> Pixels:
        """The squared gradient that the PSF would give if it were turned half round."""
        return squared_length(gradient_of(self.sample.invert(self._evened * self.transfer)))

    @cached_property
    def clues(self) -> Float[np.ndarray, "7 *support"]:
        """The PSF, exactly centred, and six changes to it that the sample asks for.

        One fits it to a cartoon's edges, and three would quieten the flat areas. One fits it to the
        spectrum, and one would make the scene's spectrum typical.
        """
        sample, grid = self.sample, self.sample.power_spectrum.grid
        small = transfer(self.psf, grid)
        factors = (1, *self._quietening(small), self.explanation.excess, self.explanation.tilt)
        centred, *changes = (from_transfer(small * factor, grid, sample.support) for factor in factors)
        fit = from_transfer(small + self._step_to_cartoon(), grid, sample.support)
        fit *= np.sum(centred**2) / max(np.sum(fit * centred), 1e-12)
        return np.stack([centred, fit - centred, *changes]).astype(np.float32)

    def _quietening(self, small: Spectrum) -> tuple[Pixels, Pixels, Spectrum]:
        """Ringing shows best where the scene is flat, so the gradient is compared with a copy that stresses
        such places: by their powers, by their common power, and by their phases."""
        sample, steepness = self.sample, steepness_on(self.sample.power_spectrum.grid)
        plain = self._restored
        stressed = sample.integrated(self.gradient / (self.activity + (_QUIET * self.squares.mean() + 1e-30)))
        cross = sample.smoothed(stressed.conj() * plain)
        powers = [np.abs(sample.smoothed(each * each.conj())) + 1e-30 for each in (plain, stressed)]
        clear = power_of(small) / (power_of(small) + self.damping * steepness)
        ratio, common = (
            clear * (logs - np.average(logs, weights=clear / (steepness + 0.1)))
            for logs in (np.log(powers[0]) - np.log(powers[1]), np.log(np.abs(cross) + 1e-30))
        )
        return ratio / 2, common / 2, 4j * clear * np.imag(cross) / np.sqrt(powers[0]) / np.sqrt(powers[1])

    def _step_to_cartoon(self) -> Spectrum:
        """Towards the PSF that best turns a cartoon's edges into the sample's, with no prior."""
        sample, gradient, squares = self.sample, self.gradient, self.squares
        typical, pull = float(squares.mean()), sample.spectrum * self.transfer.conj()
        for least, firmness in _CARTOON:
            held = max(firmness, self.damping) * sample.steepness
            edges = sample.integrated(_edges(gradient, squares, least**2 * typical))
            gradient = gradient_of(sample.invert((pull + held * edges) * (1 / (self._gain + held))))
            squares = squared_length(gradient)
        sharp = sample.integrated(_edges(gradient, squares, typical))
        power = np.abs(sample.smoothed(sharp * sharp.conj()))
        slope = sample.smoothed(sharp.conj() * (sample.spectrum - self.transfer * sharp))
        return slope / (power + (0.05 + steepness_on(sample.power_spectrum.grid) / 2) * power.mean() + 1e-30)


@lru_cache(8)
def steepness_on(grid: Shape) -> Pixels:
    """The power of the gradient at each frequency of a real FFT."""
    frequencies = [np.fft.fftfreq(n) for n in grid[:-1]] + [np.fft.rfftfreq(grid[-1])]
    return np.asarray(sum(np.ix_(*(2 - 2 * np.cos(2 * np.pi * each) for each in frequencies))), np.float32)


def gradient_of(image: Pixels) -> Gradient:
    gradient = np.negative(np.broadcast_to(image, (image.ndim, *image.shape)), order="C")
    for axis, steps in enumerate(gradient):
        _add_rolled(steps, image, -1, axis)
    return gradient


def squared_length(gradient: Gradient) -> Pixels:
    return np.einsum("a...,a...->...", gradient, gradient)


def around(values: Pixels) -> Pixels:
    """The mean over each pixel and its neighbours."""
    for axis in range(values.ndim):
        total = values.copy()
        for shift in (1, -1):
            _add_rolled(total, values, shift, axis)
        values = total
    return values * 3.0**-values.ndim


def _add_rolled(total: Pixels, values: Pixels, shift: int, axis: int) -> None:
    """`total += np.roll(values, shift, axis)`, without the copy."""
    before = (slice(None),) * axis
    total[*before, shift:] += values[*before, :-shift]
    total[*before, :shift] += values[*before, -shift:]


def _edges(gradient: Gradient, squares: Pixels, threshold: float) -> Gradient:
    return gradient * (squares / (squares + (threshold + 1e-30))) ** 2


def _fading(side: int, support: int) -> Pixels:
    distance = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    return np.sin(math.pi / 2 * np.minimum(distance / min(max(support, 24), side / 4), 1)) ** 2
