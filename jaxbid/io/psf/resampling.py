"""A PSF on other voxels, or within a smaller frame. Its origin stays at `shape // 2`."""

import math
from collections.abc import Sequence

import numpy as np

from jaxbid.io.annotations import Float


def resampled(
    psf: Float[np.ndarray, "..."], steps: Sequence[float], *, is_effective: bool = False
) -> Float[np.ndarray, "..."]:
    """On voxels that are `steps` of its own wide, with a sum of 1.

    A pixel gathers the light that falls on it, but a plane is a sample of the focus. The samples of an
    effective PSF hold a whole pixel's light already, and its origin is the middle of the array.
    """
    from scipy.interpolate import CubicSpline

    is_signed = psf.min() < 0
    for axis, step in enumerate(steps):
        length, is_lateral = psf.shape[axis], axis >= psf.ndim - 2
        if length == 1 or (step == 1 and not (is_effective and is_lateral and length % 2 == 0)):
            continue
        reach, knots = math.ceil(length / 2 / step - 0.5), np.arange(length + 1)
        middle = (length - 1) / 2 if is_effective else _middle(psf, axis)
        places = middle + step * np.arange(-reach, reach + 1)
        if is_effective or not is_lateral:
            psf = np.nan_to_num(CubicSpline(knots[:-1], psf, axis, extrapolate=False)(places))
        else:
            edges = np.clip(np.append(places, places[-1] + step) + (1 - step) / 2, 0, length)
            totals = np.cumsum(np.insert(psf, 0, 0, axis), axis)
            psf = np.diff(CubicSpline(knots, totals, axis)(edges), axis=axis)
    psf = psf if is_signed else np.maximum(psf, 0)
    return psf / psf.sum()


def with_odd_sides(psf: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Padded along Y and X, so that the origin is also the middle."""
    return np.pad(psf, [(0, int(axis >= psf.ndim - 2 and n % 2 == 0)) for axis, n in enumerate(psf.shape)])


def _middle(psf: Float[np.ndarray, "..."], axis: int) -> float:
    """The origin, unless the spot lies half a sample before it, as on a grid of even size."""
    bright = np.argwhere(psf >= 0.1 * psf.max())
    centre, origin = np.average(bright[:, axis], weights=psf[tuple(bright.T)]), psf.shape[axis] // 2
    return origin - 0.5 * bool(abs(centre - origin + 0.5) < 0.15)


def cut(psf: Float[np.ndarray, "..."], limits: Sequence[int]) -> Float[np.ndarray, "..."]:
    margins = [max(0, (n - limit + 1) // 2) for n, limit in zip(psf.shape, limits, strict=True)]
    # Of an even length, one sample is left where both margins would meet.
    window = [(min(m, n // 2), max(n - m, n // 2 + 1)) for m, n in zip(margins, psf.shape, strict=True)]
    return psf[tuple(slice(*ends) for ends in window)]
