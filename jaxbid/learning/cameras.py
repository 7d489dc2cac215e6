"""Simulated cameras to train on: PSFs of several families, noise, a tone curve and compression."""

import functools
import io
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage

from jaxbid.annotations import Pixels
from jaxbid.measure.kernels import transfer
from jaxbid.measure.tone import ToneCurve

Points = Float[np.ndarray, "axes moments"]

_STEPS, _FINE = 600, 4


def path(rng: Generator, axes: int = 2) -> Points:
    """Where the camera points at each moment, about its mean, with a greatest extent of 1."""
    time = np.linspace(0, 1, _STEPS)
    family = rng.choice(["drift", "tremor", "jerks"], p=[0.5, 0.25, 0.25])
    if family == "drift":
        pace = ndimage.gaussian_filter1d(rng.standard_normal((axes, _STEPS)), np.exp(rng.uniform(2.6, 4.9)))
    elif family == "tremor":
        rates, phases = rng.uniform(1, 12, (3, 1, 1)), rng.uniform(0, 2 * np.pi, (3, axes, 1))
        pace = np.sum(rng.normal(size=(3, axes, 1)) * np.sin(rates * time + phases), 0)
        pace += rng.normal(0, 0.7, (axes, 1))
    else:
        turns = np.searchsorted(np.sort(rng.random(rng.integers(1, 5))), time)
        speeds = rng.normal(size=(axes, 5)) * np.exp(rng.normal(0, 0.6, 5))
        pace = ndimage.gaussian_filter1d(speeds[:, turns], rng.uniform(5, 40))
    points = pace.cumsum(1)
    return (points - points.mean(1, keepdims=True)) / np.ptp(points, axis=1).max()


def straight(rng: Generator) -> Points:
    angle, time = rng.uniform(0, np.pi), np.linspace(0, 1, _STEPS)
    angle = round(angle / (np.pi / 2)) * np.pi / 2 if rng.random() < 0.15 else angle
    along = time ** (1 if rng.random() < 0.6 else rng.uniform(0.7, 1.8))
    return np.outer([np.sin(angle), np.cos(angle)], along - along.mean())


def trail(points: Points, lens: float) -> Pixels:
    """The light that a path leaves on the pixels, through a lens that blurs by this standard deviation."""
    reach = int(np.abs(points).max() + 3 * lens) + 2
    fine = np.zeros(((2 * reach + 1) * _FINE,) * 2)
    np.add.at(fine, tuple(((points + reach + 0.5) * _FINE).astype(int)), 1)
    return _on_pixels(ndimage.gaussian_filter(fine, lens * _FINE))


def lens(rng: Generator) -> float:
    return rng.uniform(0.2, 0.5) if rng.random() < 0.6 else rng.uniform(0.5, 0.85)


def aperture(rng: Generator, radius: float) -> Pixels:
    """Defocus through a round or a bladed stop, which may be oval, and brighter or darker at its rim."""
    reach = int(1.2 * radius) + 3
    down, right = (np.indices(((2 * reach + 1) * _FINE,) * 2) + 0.5) / _FINE - reach - 0.5
    distance = np.hypot(down, right) / radius
    fine = (distance < 1).astype(float)
    if rng.random() < 0.5:
        turn, blade = np.arctan2(down, right) + rng.uniform(0, np.pi), 2 * np.pi / rng.integers(5, 12)
        distance = distance * np.cos(turn % blade - blade / 2) * (1 + rng.uniform(0, 0.15) * np.cos(2 * turn))
        fine = (distance < 1) * (1 + rng.uniform(-0.7, 1) * distance**2)
    return _on_pixels(ndimage.gaussian_filter(fine, lens(rng) * _FINE))


def bell(rng: Generator, width: float) -> Pixels:
    """A Gaussian, or seeing with its wide wings."""
    reach = int(4 * width) + 1
    down, right = np.ogrid[-reach : reach + 1, -reach : reach + 1]
    squares = (down**2 * np.exp(rng.normal(0, 0.12)) + right**2) / width**2
    beta = 200 if rng.random() < 0.7 else rng.uniform(2.5, 5)
    psf = (1 + squares / (2 * beta)) ** -beta
    return psf / psf.sum()


def misestimated(rng: Generator, psf: Pixels, severity: float) -> Pixels:
    """As a blind search might find it: bent, uneven, too soft or too crisp, and in a haze. 1 is typical."""
    true = np.pad(psf, 3)

    def ripple(reach: float) -> Pixels:
        noise = ndimage.gaussian_filter(rng.standard_normal(true.shape), reach, mode="wrap")
        return severity * rng.uniform(0.3, 1.3) * noise / noise.std()

    places = np.indices(true.shape) + 0.19 * np.stack([ripple(3), ripple(3)])
    guess = np.maximum(ndimage.map_coordinates(true, places), 0) * np.exp(
        0.15 * ripple(0.8) + 0.1 * ripple(3)
    )
    guess += severity * rng.normal(0.15, 0.28) * (ndimage.gaussian_filter(guess, 0.8) - guess)
    haze = ndimage.gaussian_filter(true, rng.uniform(1.5, 5), mode="constant")
    guess += severity * rng.normal(0.015, 0.045) * haze + 0.02 * ripple(0.7) * np.sqrt(haze * haze.max())
    guess = np.maximum(guess, 0)
    return guess / guess.sum()


def _on_pixels(fine: Pixels) -> Pixels:
    psf = fine.reshape(len(fine) // _FINE, _FINE, -1, _FINE).sum((1, 3))
    return psf / psf.sum()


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
        points = straight(rng) if kind == "line" else path(rng)
        psf = trail(rng.uniform(*_LENGTHS[kind]) * points, lens(rng))
    elif kind == "disc":
        psf = aperture(rng, within(1.6, 11))
    else:
        psf = bell(rng, rng.uniform(0.8, 3)) if kind == "bell" else np.ones((1, 1))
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
