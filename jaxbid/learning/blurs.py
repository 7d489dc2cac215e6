"""PSFs to train on. Real ones differ widely, so each kind is drawn from several families."""

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy import ndimage

from jaxbid.measure.pixels import Pixels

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


def mistaken(rng: Generator, psf: Pixels, severity: float) -> Pixels:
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
