"""The geometry of a PSF that is in memory."""

import itertools

import numpy as np
from jaxtyping import Complex, Float, Int, Shaped

from jaxbid.annotations import Pixels, Shape
from jaxbid.measure.scipy_parts import fft, ndimage


def _profile(psf: Shaped[np.ndarray, "..."], *axes: int) -> Float[np.ndarray, "..."]:
    """The sums over all other axes."""
    return np.asarray(psf.sum(tuple(set(range(psf.ndim)) - set(axes)), float))


def second_moments(psf: Pixels) -> Float[np.ndarray, "axes axes"]:
    """About the centroid, with a little added so that no PSF is infinitely thin."""
    light = np.maximum(psf, 0)
    offsets = [np.arange(n) - n // 2 - middle for n, middle in zip(psf.shape, centroid(light), strict=True)]
    spread = np.diag([_profile(light, axis) @ each**2 for axis, each in enumerate(offsets)])
    for a, b in itertools.combinations(range(psf.ndim), 2):
        spread[a, b] = spread[b, a] = offsets[a] @ _profile(light, a, b) @ offsets[b]
    return spread / _profile(light) + 0.05 * np.eye(psf.ndim)


def reach(psf: Pixels, share: float) -> Int[np.ndarray, " axes"]:
    """Along each axis, the distance from the origin within which `share` of the light falls."""
    light, distances = np.abs(psf), (np.abs(np.arange(n) - n // 2) for n in psf.shape)
    totals = (np.cumsum(np.bincount(each, _profile(light, axis))) for axis, each in enumerate(distances))
    return np.array([np.searchsorted(total, share * total[-1] * (1 - 1e-9)) for total in totals])


def extent(psf: Pixels) -> int:
    """The side of the cube about its centre of mass that holds nearly all of it."""
    return 2 * int(reach(zoomed(np.maximum(psf, 0), psf.shape, 1), 0.99).max()) + 1


def bright(psf: Pixels, share: float) -> Pixels:
    """Without what is fainter than this share of the peak."""
    return np.where(psf > share * psf.max(), psf, 0)


def resized(psf: Pixels, shape: Shape) -> Pixels:
    """Cut or padded about the origin."""
    result, sides = np.zeros(shape, psf.dtype), list(map(min, psf.shape, shape))
    new, old = (
        tuple(slice(n // 2 - k // 2, n // 2 - k // 2 + k) for n, k in zip(each, sides, strict=True))
        for each in (shape, psf.shape)
    )
    result[new] = psf[old]
    return result


def trimmed(psf: Pixels, loss: float = 1e-6) -> Pixels:
    """Without an outer part that holds no more than this share of the light along each axis."""
    return resized(psf, tuple(map(int, np.minimum(2 * reach(psf, 1 - loss) + 1, psf.shape))))


def shrunk(psf: Pixels, factor: float) -> Pixels:
    """The same blur, on pixels that are `factor` times as large."""
    for axis, size in enumerate(psf.shape):
        shares = _shares(size, 2 * int(size / 2 / factor) + 3, factor)
        psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
    return psf


def zoomed(psf: Pixels, shape: Shape, growth: float) -> Pixels:
    """So many times as large, with its centre of mass at the origin of `shape`, and a sum of 1."""
    for axis, (size, middle) in enumerate(zip(shape, centroid(psf), strict=True)):
        places = (np.arange(size) - size // 2) / growth + middle + psf.shape[axis] // 2
        distances = np.abs(np.subtract.outer(places, np.arange(psf.shape[axis]))) * min(growth, 1)
        psf = np.moveaxis(np.tensordot(np.maximum(1 - distances, 0), psf, (1, axis)), 0, axis)
    return psf / psf.sum()


def _shares(fine: int, coarse: int, factor: float) -> Float[np.ndarray, "coarse fine"]:
    """How each fine sample is divided between the two coarse ones beside it."""
    distances = np.subtract.outer(np.arange(coarse) - coarse // 2, (np.arange(fine) - fine // 2) / factor)
    return np.maximum(1 - np.abs(distances), 0)


def centred(psf: Pixels) -> Pixels:
    """With its centroid at the origin, by a spline, which widens it less than `zoomed` does."""
    moved = np.maximum(ndimage.shift(psf, -centroid(psf), mode="grid-constant"), 0)
    return moved * (psf.sum() / moved.sum())


def centroid(psf: Pixels) -> Float[np.ndarray, " axes"]:
    moments = [_profile(psf, axis) @ (np.arange(n) - n // 2) for axis, n in enumerate(psf.shape)]
    return np.array(moments) / _profile(psf)


def transfer(psf: Pixels, grid: Shape) -> Complex[np.ndarray, "..."]:
    """The real FFT of the PSF with its centroid at the origin, so that it moves nothing."""
    result = np.asarray(psf, np.complex64)
    for axis, (side, middle) in reversed(list(enumerate(zip(grid, centroid(psf), strict=True)))):
        frequencies = np.fft.rfftfreq(side) if axis == psf.ndim - 1 else np.fft.fftfreq(side)
        places = np.arange(psf.shape[axis]) - psf.shape[axis] // 2 - middle
        waves = np.exp(-2j * np.pi * np.outer(frequencies, places)).astype(np.complex64)
        result = np.moveaxis(np.tensordot(waves, result, (1, axis)), 0, axis)
    return result


def from_transfer(spectrum: Complex[np.ndarray, "..."], grid: Shape, support: Shape) -> Pixels:
    return resized(np.fft.fftshift(fft.irfftn(spectrum, grid, range(len(grid)))), support)


def _correlation(values: Pixels, other: Pixels) -> Pixels:
    """For each periodic shift of `values`."""
    axes = range(values.ndim)
    return fft.irfftn(fft.rfftn(other, values.shape, axes) * fft.rfftn(values).conj(), values.shape, axes)


def likeness(psf: Pixels, other: Pixels) -> float:
    """The greatest correlation over all shifts."""
    return float(_correlation(psf, other).max() / (np.linalg.norm(psf) * np.linalg.norm(other)))


def offset_onto(values: Pixels, other: Pixels) -> Float[np.ndarray, " axes"]:
    """The shift, to a part of a pixel, that makes an array most like another of the same shape."""
    match = ndimage.gaussian_filter(_correlation(values, other), 0.7, mode="wrap")
    sides = np.array(values.shape)
    peak = np.array(np.unravel_index(match.argmax(), values.shape))
    before, after = (
        match[tuple(((peak + step * np.eye(len(sides), dtype=int)) % sides).T)] for step in (-1, 1)
    )
    vertex = (after - before) / (4 * match.max() - 2 * (before + after) + 1e-30)
    return (peak + sides // 2) % sides - sides // 2 + vertex


def shifted_onto(psf: Pixels, other: Pixels) -> Pixels:
    """Moved to where it is most like another of the same shape."""
    return ndimage.shift(psf, offset_onto(psf, other), mode="grid-constant")
