"""Synthetic scenes whose truth is known."""

import numpy as np

from tests.operators.reference import transfer

LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]) / 4
# Lopsided, so that a flipped kernel shows.
KERNEL = np.array([[1, 2, 0], [2, 6, 3], [0, 1, 1]]) / 16


def blocks(shape, seed=0):
    """Overlapping discs, in 0..1."""
    rng, image = np.random.default_rng(seed), np.full(shape, 0.5)
    down, right = np.indices(shape)
    for _ in range(5 + shape[0] // 2):
        distance = np.hypot(down - rng.uniform(0, shape[0]), right - rng.uniform(0, shape[1]))
        image[distance < rng.uniform(0.05, 0.2) * shape[0]] = rng.random()
    return image


def observe(sharp, kernel=KERNEL, noise=0.02, seed=1):
    blurred = np.fft.ifftn(np.fft.fftn(sharp) * transfer(kernel, sharp.shape)).real
    return blurred + noise * np.random.default_rng(seed).standard_normal(sharp.shape)


def gaussian_scene(shape, white, smooth, seed=2):
    """A draw from the prior with these strengths on the pixels and on their Laplacian."""
    precision = white + smooth * np.abs(transfer(LAPLACIAN, shape)) ** 2
    noise = np.random.default_rng(seed).standard_normal(shape)
    return np.fft.ifftn(np.fft.fftn(noise) / np.sqrt(precision)).real


def square(s):
    return s**2 / 2


def error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)
