"""The frequencies at which a power spectrum is fitted, and the shapes that the fit is made of."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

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
