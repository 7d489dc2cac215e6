"""A window of an image, made ready for the trials of many PSFs."""

import math
from functools import reduce

import numpy as np

from jaxbid.measure.periodic import Gradient, Spectrum, gradient_adjoint, steepness_on
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Plane
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.statistics import patched
from jaxbid.operators.space import Shape, fast_size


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
        return fft.rfftn(gradient_adjoint(gradient)) * self._integral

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


def _fading(side: int, support: int) -> Pixels:
    distance = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    return np.sin(math.pi / 2 * np.minimum(distance / min(max(support, 24), side / 4), 1)) ** 2
