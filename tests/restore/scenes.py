"""Synthetic scenes and blurs for the tests of the default."""

import numpy as np
from scipy import ndimage, signal


def leaves(size, seed=0):
    """Overlapping discs of all sizes, whose statistics are close to those of a photograph."""
    rng, scene = np.random.default_rng(seed), np.full((size, size), 0.5)
    rows, columns = np.ogrid[:size, :size]
    for radius in np.sort(3 / np.sqrt(rng.uniform(0.004, 1, size * size // 80)))[::-1]:
        row, column = rng.uniform(0, size, 2)
        scene[np.hypot(rows - row, columns - column) < radius] = rng.uniform(0.1, 0.8)
    return scene


def hook(side=15):
    """A bent trail with no symmetry, so that a flipped estimate would be noticed."""
    psf, time = np.zeros((side, side)), np.linspace(0, 1, 400)
    path = np.stack([np.sin(4 * time), 2 * time**2])
    path = (path - path.mean(1, keepdims=True)) * side / 4 + side // 2
    np.add.at(psf, tuple(np.round(path).astype(int)), 1)
    psf = ndimage.gaussian_filter(psf, 0.4)
    return psf / psf.sum()


def observe(scene, psf, noise=0.005):
    """The blurred frame, and the part of the scene that it shows."""
    blurred = signal.fftconvolve(scene, psf, "valid")
    inner = tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, blurred.shape, strict=True))
    return blurred + np.random.default_rng(1).normal(0, noise, blurred.shape), scene[inner]


def psnr(image, truth):
    """At the best shift, which a blind method cannot know."""
    shifts = np.stack(np.meshgrid(*[np.arange(-1.5, 2, 0.5)] * 2), -1).reshape(-1, 2)
    errors = (ndimage.shift(image, shift, order=1, mode="nearest") - truth for shift in shifts)
    return -10 * np.log10(min(np.mean(error[3:-3, 3:-3] ** 2) for error in errors))


def likeness(first, second):
    return signal.correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second)
