"""Photon counts of stars, fibres and cells, flat or in a stack."""

import numpy as np
from scipy import ndimage, signal

from experiments.training.cases import LINEAR, Case
from jaxbid.learning import blurs


def case(seed):
    rng = np.random.default_rng([seed, 23])
    shape = (28, 52, 52) if seed % 3 == 0 else (int(rng.choice([128, 256])),) * 2
    kinds = rng.permutation([_points, _fibres, _cells, _cells, _glow])[: rng.integers(1, 3)]
    scene = sum(kind(rng, shape) * np.exp(rng.uniform(np.log(30), np.log(2000))) for kind in kinds)
    scene = scene + np.exp(rng.uniform(0, 5.5))
    is_sharp = rng.random() < 0.2
    psf = np.ones((1,) * len(shape)) if is_sharp else _psf(rng, len(shape))
    padded = np.pad(scene, [(side // 2,) * 2 for side in psf.shape], "reflect")
    light = np.maximum(signal.fftconvolve(padded, psf, "valid"), 0)
    shot, white = rng.poisson(light) + rng.normal(0, rng.uniform(0, 3), shape) + 15, 1.5 * scene.max() + 50
    shot = (shot / white).astype(np.float32)
    truth = shot if is_sharp else ((scene + 15) / white).astype(np.float32)
    return Case("sharp" if is_sharp else "bell", shot, truth, psf, LINEAR)


def _psf(rng, axes):
    if axes == 2:
        return blurs.bell(rng, rng.uniform(1, 3))
    widths = rng.uniform(0.9, 1.8) * np.array([rng.uniform(1, 1.7), 1, 1])
    squares = sum((axis / width) ** 2 for axis, width in zip(np.ogrid[-6:7, -5:6, -5:6], widths, strict=True))
    psf = np.exp(-squares / 2) + rng.choice([0, 0.03]) * np.exp(-squares / 8)
    return psf / psf.sum()


def _points(rng, shape):
    scene, count = np.zeros(shape), rng.integers(10, 150)
    scene[tuple(rng.integers(shape, size=(count, len(shape))).T)] = 10 ** rng.uniform(0.5, 2, count)
    return ndimage.gaussian_filter(scene, rng.choice([0, 0.45]))


def _fibres(rng, shape):
    scene = np.zeros(shape)
    for _ in range(rng.integers(8, 40)):
        pace = ndimage.gaussian_filter1d(rng.normal(size=(800, len(shape))), 150, axis=0)
        points = rng.uniform(0, shape) + np.cumsum(0.2 * pace / np.linalg.norm(pace, axis=1)[:, None], 0)
        np.add.at(scene, tuple((points % shape).astype(int).T), rng.uniform(0.1, 0.6))
    return ndimage.gaussian_filter(scene, 0.5)


def _cells(rng, shape):
    scene, places = np.zeros(shape), np.ogrid[tuple(map(slice, shape))]
    flattening = np.r_[rng.uniform(1, 2) if len(shape) == 3 else 1, np.ones(len(shape) - 1)]
    for radius in rng.uniform(2, rng.uniform(4, shape[-1] / 7), rng.integers(8, 40)):
        offsets = (
            by * (axis - rng.uniform(0, axis.size)) for axis, by in zip(places, flattening, strict=True)
        )
        scene += rng.uniform(0.2, 1) * (sum(each**2 for each in offsets) < radius**2)
    return scene * _texture(rng, shape, 1.0, rng.choice([0, 0.4]))


def _glow(rng, shape):
    """A nebula, or light from out of focus: smooth without any blur."""
    return _texture(rng, shape, rng.uniform(3, 12), 1.0) * _texture(rng, shape, 1.0, 0.2) / 5


def _texture(rng, shape, grain, depth):
    field = ndimage.gaussian_filter(rng.normal(size=shape), grain)
    return np.exp(depth * field / field.std())
