"""Differences and means of an array that wraps round, with few copies."""

from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float

from jaxbid.measure.pixels import Pixels
from jaxbid.operators.space import Shape

Spectrum = Complex[np.ndarray, "..."]
Gradient = Float[np.ndarray, "axes *grid"]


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


def gradient_adjoint(gradient: Gradient) -> Pixels:
    pull = -gradient.sum(0)
    for axis, step in enumerate(gradient):
        _add_rolled(pull, step, 1, axis)
    return pull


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
