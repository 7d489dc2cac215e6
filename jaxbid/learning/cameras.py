"""Made-up cameras and instruments: a blur, noise, a tone curve and compression."""

import functools
import io
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage

from jaxbid.learning import blurs
from jaxbid.measure.kernels import transfer
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.tone import ToneCurve

_BLURS = {"none": 0.15, "slight": 0.14, "shake": 0.28, "long": 0.11, "line": 0.1, "disc": 0.16, "bell": 0.06}
_LENGTHS = {"slight": (2.5, 8), "shake": (8, 28), "long": (29, 64), "line": (4, 27)}
_SRGB, _LINEAR = ToneCurve("srgb"), ToneCurve("linear")


class Camera(NamedTuple):
    """`shot` and `read` are variances, and `grain` is the radius over which the noise is correlated."""

    psf: Pixels
    curve: ToneCurve
    shot: float
    read: float
    grain: float
    sharpening: float
    quality: int | None

    def __call__(self, rng: Generator, light: Pixels) -> Pixels:
        """Channels come first, and the blur wraps round."""
        shape = light.shape[1:]
        light = np.asarray(fft.irfft2(fft.rfft2(light) * transfer(self.psf, shape), shape), np.float32)
        noise = ndimage.gaussian_filter(rng.standard_normal(light.shape, np.float32), self.grain, axes=(1, 2))
        light = light + noise / noise.std() * np.sqrt(self.read + self.shot * np.maximum(light, 0))
        if self.curve.is_linear:
            return light
        stored = self.curve.from_light(np.clip(light, 0, 1))
        stored += self.sharpening * (stored - ndimage.gaussian_filter(stored, 1.0, mode="wrap", axes=(1, 2)))
        levels = np.round(255 * np.clip(stored, 0, 1)).astype(np.uint8)
        if self.quality is not None:
            file = io.BytesIO()
            Image.fromarray(np.moveaxis(levels, 0, -1).squeeze()).save(file, "JPEG", quality=self.quality)
            levels = np.moveaxis(np.atleast_3d(np.asarray(Image.open(file))), -1, 0)
        return self.curve.to_light(levels / np.float32(255))


def between(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def drawn_camera(rng: Generator, channels: int, is_night: bool) -> Camera:
    within = functools.partial(between, rng)
    kind = rng.choice(list(_BLURS), p=list(_BLURS.values()))
    if kind in _LENGTHS:
        points = blurs.straight(rng) if kind == "line" else blurs.path(rng)
        psf = blurs.trail(rng.uniform(*_LENGTHS[kind]) * points, blurs.lens(rng))
    elif kind == "disc":
        psf = blurs.aperture(rng, within(1.6, 11))
    else:
        psf = blurs.bell(rng, rng.uniform(0.8, 3)) if kind == "bell" else np.ones((1, 1))
    grain = rng.uniform(0.4, 0.8) * (rng.random() < 0.1)
    if rng.random() < (0.55 if channels == 1 else 0.12) + 0.3 * (kind == "none"):
        noise = within(0.02, 0.2) if kind == "none" else within(0.001, 0.04)
        shot = rng.uniform(0.3, 1) * (rng.random() < 0.2)
        return Camera(psf, _LINEAR, 2 * shot * noise**2, (1 - shot) * noise**2, grain, 0.0, None)
    is_dim = kind == "none" or rng.random() < (0.7 if is_night else 0.08)
    photons = within(100, 1500) if is_dim else within(1200, 30000)
    quality = int(rng.integers(75, 98)) if rng.random() < 0.27 else None
    sharpening = rng.uniform(0.2, 0.8) * (quality is not None and rng.random() < 0.7)
    return Camera(psf, _SRGB, 1 / photons, within(2, 16) / photons**2, grain, sharpening, quality)
