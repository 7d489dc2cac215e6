"""Signals and stacks, so that the judge knows more than pictures."""

import numpy as np
from scipy import ndimage

from experiments.training import scenes
from experiments.training.cases import LINEAR, Case
from jaxbid.learning import blurs


def case(seed):
    rng = np.random.default_rng([seed, 13])
    truth, psf = (_signal if seed % 3 else _stack)(rng)
    truth = 0.05 + 0.85 * truth / truth.max()
    psf = np.ones((1,) * truth.ndim) if rng.random() < 0.25 else psf / psf.sum()
    shot = ndimage.convolve(truth, psf) + rng.normal(0, np.exp(rng.uniform(-6.5, -3.5)), truth.shape)
    shot = np.clip(shot, 0, 1).astype(np.float32)
    is_sharp = psf.size == 1
    return Case(
        "sharp" if is_sharp else "shake", shot, shot if is_sharp else truth.astype(np.float32), psf, LINEAR
    )


def _signal(rng):
    """Rows of a picture end to end, or steps, or lines."""
    length = rng.choice([400, 2000])
    if (family := rng.integers(3)) == 0:
        truth = scenes.SRGB.from_light(scenes.scene(rng, 400, scenes.MIXES[0]))[::80].ravel()[:length]
    elif family == 1:
        truth = rng.random(length)[np.cumsum(rng.random(length) < rng.uniform(0.01, 0.08))]
    else:
        truth = rng.exponential(size=length) * (rng.random(length) < rng.uniform(0.015, 0.06))
    if rng.random() < 0.5:
        return truth, blurs.bell(rng, rng.uniform(1, 3.5)).sum(0)
    return truth, blurs.trail(rng.uniform(5, 25) * blurs.path(rng), blurs.lens(rng)).sum(rng.integers(2))


def _stack(rng):
    """Balls and beads, under a blur that may be longer in depth."""
    truth, places = np.zeros((40, 64, 64)), np.ogrid[:40, :64, :64]
    for radius in np.sort(np.exp(rng.uniform(0, rng.uniform(0.3, 2.5), rng.integers(15, 150))))[::-1]:
        squares = sum((axis - rng.uniform(0, axis.size)) ** 2 for axis in places)
        truth[squares < radius**2] = rng.uniform(0.2, 1)
    widths = rng.uniform(0.8, 1.8) * np.array([rng.uniform(1, 1.6), 1, 1])
    squares = sum((axis / width) ** 2 for axis, width in zip(np.ogrid[-5:6, -4:5, -4:5], widths, strict=True))
    return truth, np.exp(-squares / 2) if rng.random() < 0.6 else 1.0 * (squares < 3.5)
