"""Whether a blur mixed the stored values of a picture, or the light that they encode."""

import numpy as np

from jaxbid.restore.request import Pixels

_SEGMENT = 128


def blur_is_in_light(stored: Pixels, light: Pixels) -> bool:
    """A blur carves troughs into the spectrum of what it mixed, and a curve applied afterwards fills them.

    Few cameras keep to the sRGB curve that their files claim, so it has to be checked. Images that are too
    small to tell are taken at their word.
    """
    return min(stored.shape) < 2 * _SEGMENT or _relief(light) >= _relief(stored)


def _relief(image: Pixels) -> float:
    """How deep the fine pattern in the spectrum is, with bright and dark parts of the image counted alike."""
    edges = np.fft.irfft2(
        np.fft.rfft2(image) * _steepness(image.shape) * _gaussian(image.shape, 1), image.shape
    )
    # The transform has joined opposite borders.
    edges = edges[8:-8, 8:-8]
    energy = np.fft.irfft2(np.fft.rfft2(edges**2) * _gaussian(edges.shape, 18), edges.shape)
    even = edges / np.sqrt(np.abs(energy) + 0.05 * edges.var() + 1e-30)
    shape, taper = (_SEGMENT, _SEGMENT), np.hanning(_SEGMENT)
    segments = np.lib.stride_tricks.sliding_window_view(even, shape)[:: _SEGMENT // 2, :: _SEGMENT // 2]
    power = np.mean(np.abs(np.fft.rfft2(segments * np.outer(taper, taper))) ** 2, axis=(0, 1))
    cepstrum = np.fft.irfft2(np.log(power / (_steepness(shape) + 0.005) + 1e-30), shape)
    lags = np.fft.fftfreq(_SEGMENT, 1 / _SEGMENT)
    pattern = np.fft.rfft2(cepstrum * -np.expm1(-np.add.outer(lags**2, lags**2) / 52)).real
    return float(np.linalg.norm(pattern * np.exp(-_steepness(shape))))


def _steepness(shape: tuple[int, ...]) -> Pixels:
    """The squared frequency, in radians per pixel."""
    return 4 * np.pi**2 * np.add.outer(np.fft.fftfreq(shape[0]) ** 2, np.fft.rfftfreq(shape[1]) ** 2)


def _gaussian(shape: tuple[int, ...], std: float) -> Pixels:
    return np.exp(-0.5 * std**2 * _steepness(shape))
