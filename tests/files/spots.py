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


def effective(sigmas, side, factor):
    """At each of the fine samples, the light that a whole pixel there would gather."""
    offsets = (np.arange(side) - (side - 1) / 2) / factor
    lines = [np.array([spot((1,), sigma, [at])[0] for at in offsets]) for sigma in np.ravel(sigmas)]
    return np.array([np.outer(line, line) for line in lines])
