"""A quick restoration of a window with one PSF. The polisher and the judge both read their clues off it.

It is a few FFTs in NumPy, so it compiles nothing, and is the same whatever prior proposed the PSF.
"""

import math
from functools import cached_property, reduce

import numpy as np
from jaxtyping import Complex, Float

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
        self.spectrum = self.integrated(self.gradient)
        self.image = self.invert(self.spectrum)

    def invert(self, spectrum: Spectrum) -> Pixels:
        return np.fft.irfftn(spectrum, self.grid, self._axes)

    def integrated(self, gradient: Gradient) -> Spectrum:
        """The spectrum of the image whose gradient is nearest to this."""
        pull = sum(np.roll(step, 1, axis) - step for axis, step in enumerate(gradient))
        return np.fft.rfftn(pull) / np.maximum(self.steepness, 1e-9) * (self.steepness > 0)

    def smoothed(self, product: Spectrum) -> Spectrum:
        """A product of two images' spectra, as that of their gradients, on the power spectrum's grid."""
        lags = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in self.power_spectrum.grid]
        taper = reduce(np.multiply.outer, (np.cos(np.pi * each / len(each)) ** 2 for each in lags))
        return np.fft.rfftn(self.invert(product * self.steepness)[np.ix_(*lags)] * taper)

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
        self._evened = sample.spectrum / (self._gain + self.damping * sample.steepness)
        self.image = sample.invert(self._evened * self.transfer.conj())
        self.gradient = gradient_of(self.image)
        self.squares = np.sum(self.gradient**2, axis=0)
        self.activity = around(self.squares)

    def unexplained(self) -> Pixels:
        """What the restoration, blurred again, leaves of the sample."""
        return self.sample.invert(self._evened * self.damping * self.sample.steepness)

    def turned_squares(self) -> Pixels:
        """The squared gradient that the PSF would give if it were turned half round."""
        return np.sum(gradient_of(self.sample.invert(self._evened * self.transfer)) ** 2, axis=0)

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
        plain = self._evened * self.transfer.conj()
        stressed = sample.integrated(self.gradient / (self.activity + _QUIET * self.squares.mean() + 1e-30))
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
            gradient = gradient_of(sample.invert((pull + held * edges) / (self._gain + held)))
            squares = np.sum(gradient**2, axis=0)
        sharp = sample.integrated(_edges(gradient, squares, typical))
        power = np.abs(sample.smoothed(sharp * sharp.conj()))
        slope = sample.smoothed(sharp.conj() * (sample.spectrum - self.transfer * sharp))
        return slope / (power + (0.05 + steepness_on(sample.power_spectrum.grid) / 2) * power.mean() + 1e-30)


def steepness_on(grid: Shape) -> Pixels:
    """The power of the gradient at each frequency of a real FFT."""
    frequencies = [np.fft.fftfreq(n) for n in grid[:-1]] + [np.fft.rfftfreq(grid[-1])]
    return np.asarray(sum(np.ix_(*(2 - 2 * np.cos(2 * np.pi * each) for each in frequencies))), np.float32)


def gradient_of(image: Pixels) -> Gradient:
    return np.stack([np.roll(image, -1, axis) - image for axis in range(image.ndim)])


def around(values: Pixels) -> Pixels:
    """The mean over each pixel and its neighbours."""
    for axis in range(values.ndim):
        values = (np.roll(values, 1, axis) + values + np.roll(values, -1, axis)) / 3
    return values


def _edges(gradient: Gradient, squares: Pixels, threshold: float) -> Gradient:
    return gradient * (squares / (squares + threshold + 1e-30)) ** 2


def _fading(side: int, support: int) -> Pixels:
    distance = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    return np.sin(math.pi / 2 * np.minimum(distance / min(max(support, 24), side / 4), 1)) ** 2
