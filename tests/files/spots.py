"""Gaussian spots, and how far a PSF is from one."""

import numpy as np
from scipy.special import erf


def spot(shape, sigmas, centre=None):
    """A Gaussian, sampled along Z and gathered by the pixels along Y and X."""
    light = np.ones(())
    for axis, (n, sigma) in enumerate(zip(shape, np.broadcast_to(sigmas, len(shape)), strict=True)):
        offsets = np.arange(n) - (n // 2 if centre is None else centre[axis])
        gathered = erf((offsets + 0.5) / sigma / 2**0.5) - erf((offsets - 0.5) / sigma / 2**0.5)
        line = np.exp(-((offsets / sigma) ** 2) / 2) / sigma if axis < len(shape) - 2 else gathered
        light = np.multiply.outer(light, line / (2.5066 if axis < len(shape) - 2 else 2))
    return light


def miss(psf, sigmas):
    true = spot(psf.shape, sigmas)
    return np.abs(psf / psf.sum() - true / true.sum()).sum()
