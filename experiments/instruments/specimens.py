"""Measurements as microscopes, telescopes and spectrographs make them, with their troubles."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

SHAPES, SUPPORTS = {1: (1024,), 2: (96, 96), 3: (20, 36, 36)}, {1: (31,), 2: (25, 25), 3: (11, 13, 13)}
TROUBLES = ("none", "shared noise", "wedges", "hot pixels", "fill values", "saturation", "offset", "negative")


class Specimen(NamedTuple):
    """`truth` is in the units of `observed`, and is known where `is_valid`.

    Attributes:
        ground: The truth without its points, which `points` list with their flux and signal-to-noise ratio.
        noise: The standard deviation of each pixel.
        ceiling: Where the sensor saturates.
    """

    name: str
    observed: np.ndarray
    psf: np.ndarray
    truth: np.ndarray
    ground: np.ndarray
    points: list
    noise: np.ndarray
    is_valid: np.ndarray
    ceiling: float


def spread(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def convolved(scene, psf):
    return signal.fftconvolve(np.pad(scene, [(n // 2,) * 2 for n in psf.shape], "symmetric"), psf, "valid")


def texture(rng, shape, width):
    field = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return field / field.std()


def offsets(shape, centre):
    return [axis - at for axis, at in zip(np.ogrid[tuple(map(slice, shape))], centre, strict=True)]


def deposited(shape, places, fluxes):
    """Each point is shared between the pixels around it."""
    scene, corners = np.zeros(shape), np.floor(places).astype(int)
    for step in np.ndindex((2,) * len(shape)):
        shares, at = np.prod(1 - np.abs(places - corners - step), 1), corners + step
        is_inside = np.all((at >= 0) & (at < shape), 1)
        np.add.at(scene, tuple(at[is_inside].T), (fluxes * shares)[is_inside])
    return scene


def psf_of(rng, axes):
    """A function of its relative width: a Gaussian or a Moffat, which in a volume has cones of haze."""
    support, width, kind = SUPPORTS[axes], spread(rng, 0.9, {1: 3.5, 2: 2.6, 3: 1.7}[axes]), rng.integers(2)
    stretch, beta, lean = rng.uniform(0.85, 1.15, axes), rng.uniform(2.5, 4.5), rng.uniform(0.3, 0.7)

    def render(scale):
        along = [
            each / (scale * width * n)
            for each, n in zip(offsets(support, np.floor_divide(support, 2)), stretch, strict=True)
        ]
        squares = sum(each**2 for each in along)
        if not kind:
            psf = np.exp(-squares / 2)
        elif axes < 3:
            psf = (1 + squares / (2 * beta - 2)) ** -beta
        else:
            waist = 1 + (lean * 2 * along[0]) ** 2
            psf = np.exp(-(squares - along[0] ** 2) / 2 / waist - along[0] ** 2 / 16) / waist
        return psf / psf.sum()

    return render


# Scenes. Each gives its extended light, and the places and fluxes of its points.


def points(rng, shape, count, faintest):
    places = rng.uniform(3, np.subtract(shape, 4), (count, len(shape)))
    return places if rng.random() < 0.5 else places.round(), spread(rng, faintest, 1, count)


def stars(rng, shape):
    glow = rng.integers(2) * spread(rng, 1e-5, 1e-3) * np.exp(texture(rng, shape, 12) / 2)
    return glow, *points(rng, shape, int(spread(rng, 8, 90)), spread(rng, 1e-3, 0.1))


def galaxy(rng, shape):
    down, across = offsets(shape, rng.uniform(0.3, 0.7, 2) * shape)
    radius, angle = np.hypot(down * rng.uniform(1, 2), across), np.arctan2(down, across)
    arms = 1 + rng.uniform(0, 0.8) * np.cos(2 * angle - 5 * np.log(radius + 2)) * radius / (radius + 5)
    light = np.exp(-((radius / rng.uniform(4, 16)) ** rng.uniform(0.6, 1.2))) * arms
    places, fluxes = points(rng, shape, rng.integers(0, 8), 0.02)
    return light * np.exp(rng.uniform(0, 0.4) * texture(rng, shape, rng.uniform(1, 3))), places, 10 * fluxes


def planet(rng, shape):
    fine = np.multiply(shape, 3)
    down, across = offsets(fine, rng.uniform(0.45, 0.55, 2) * fine)
    radius = np.hypot(down, across) / (rng.uniform(0.15, 0.42) * fine[0])
    limb = 1 + rng.uniform(0, 2) * np.sqrt(np.maximum(1 - radius**2, 0))
    bands = 1 + rng.uniform(0.03, 0.2) * np.sin(down / rng.uniform(4, 12) + 0.4 * texture(rng, fine, 9))
    return ((radius < 1) * limb * bands).reshape(shape[0], 3, shape[1], 3).mean((1, 3)), *points(
        rng, shape, 0, 1
    )


def cells(rng, shape):
    light, softness = np.zeros(shape), rng.choice([0.05, 0.4, 0.8])
    for _ in range(rng.integers(4, 16)):
        stretch = rng.uniform(1, 2 if len(shape) == 3 else 1.4, len(shape))
        along = zip(offsets(shape, rng.uniform(0, shape)), stretch, strict=True)
        depth = spread(rng, 2.5, shape[-1] / 5) - np.sqrt(sum((each * n) ** 2 for each, n in along))
        body = 0.5 + 0.5 * np.tanh(depth / softness)
        light += rng.uniform(0.25, 1) * (body if rng.random() < 0.75 else 0.2 * body + np.exp(-(depth**2)))
    grain = rng.integers(2) * rng.uniform(0.1, 0.4) * texture(rng, shape, rng.uniform(0.8, 2))
    return light * np.exp(grain), *points(rng, shape, 0, 1)


def filaments(rng, shape):
    light, times = np.zeros(shape), np.linspace(-1, 1, 1500)[:, None]
    for _ in range(rng.integers(4, 16)):
        heading, bend = rng.normal(size=(2, len(shape)))
        path = rng.uniform(0, shape) + shape[-1] * (
            times * heading / np.linalg.norm(heading) + 0.2 * times**2 * bend
        )
        light += deposited(shape, path, rng.uniform(0.3, 1))
    light = ndimage.gaussian_filter(light, rng.uniform(0, 0.8))
    return light + rng.integers(2) * 0.3 * ndimage.gaussian_filter(light, 6), *points(rng, shape, 0, 1)


def beads(rng, shape):
    places, fluxes = points(rng, shape, rng.integers(5, 30), 0.4)
    if rng.random() < 0.5:
        return np.zeros(shape), places, fluxes
    return (
        ndimage.gaussian_filter(deposited(shape, places, fluxes), rng.uniform(0.5, 1.2)),
        places[:0],
        fluxes[:0],
    )


def spectrum(rng, shape):
    places, fluxes = points(rng, shape, rng.integers(8, 50), spread(rng, 0.01, 0.3))
    lines = ndimage.gaussian_filter(deposited(shape, places, fluxes), spread(rng, 0.5, 2.5))
    continuum = np.exp(0.3 * texture(rng, shape, 80))
    is_absorbed = rng.random() < 0.3
    light = continuum * np.exp(-rng.uniform(0.5, 3) * lines / lines.max()) if is_absorbed else lines
    return light + spread(rng, 1e-3, 0.3) * lines.max() * continuum, places[:0], fluxes[:0]


SCENES = (
    *((scene, 2) for scene in (stars, galaxy, planet, cells, filaments, beads, stars)),
    *((scene, 3) for scene in (cells, filaments, beads)),
    (spectrum, 1),
)


def specimen(seed, width=1.0):
    """Consecutive seeds cross the scenes with the troubles. The PSF that is given has this relative width."""
    rng, (scene, axes), trouble = np.random.default_rng([3, seed]), SCENES[seed % 11], TROUBLES[seed % 8]
    shape, render = SHAPES[axes], psf_of(rng, axes)
    (extended, places, fluxes), psf, photons = scene(rng, shape), render(1.0), spread(rng, 1, 1e5)
    if trouble == "negative":
        fluxes = fluxes * rng.choice([1, -0.3], len(fluxes), p=(0.7, 0.3))
        extended = extended - 0.3 * np.flip(extended) * (not len(fluxes))
    sources = extended + deposited(shape, places, fluxes)
    if trouble == "shared noise" and seed // 8 % 2:
        # An enlarged frame has no finer detail than its first pixels.
        for axis in range(axes)[-2:]:
            pairs = np.add.reduceat(sources, range(0, shape[axis], 2), axis)
            sources = np.repeat(pairs / 2, 2, axis)
    scale = photons / np.abs(convolved(sources, psf)).max()
    sky = (
        photons * spread(rng, 1e-3, 0.3) * (rng.random() < 0.9)
        - min(scale * convolved(sources, psf).min(), 0) * 1.5
    )
    truth, ground = sky + scale * sources, sky + scale * extended
    light = np.maximum(convolved(truth, psf), 0)
    read = rng.uniform(1, 3) if trouble in ("offset", "negative") or rng.random() < 0.3 else 0.0
    observed, noise = rng.poisson(light) + read * rng.normal(size=shape), np.sqrt(light + read**2)
    sureness = [
        abs(scale * flux) * np.linalg.norm(psf) / (noise[tuple(at.astype(int))] + 1e-3)
        for at, flux in zip(places, fluxes, strict=True)
    ]
    is_valid, ceiling, gain, offset, given = np.ones(shape, bool), np.inf, 1.0, 0.0, render(width)

    if trouble == "shared noise":
        # Resampling smooths the data, noise and all, and so widens the PSF.
        softness = rng.uniform(0.5, 1.1) * (np.arange(axes) >= axes - 2)
        kernel = ndimage.gaussian_filter(np.pad(np.ones((1,) * axes), 4), softness)
        observed, given = convolved(observed, kernel), signal.fftconvolve(given, kernel, "same").clip(0)
        noise = noise * np.linalg.norm(kernel)
    elif trouble == "offset":
        gain, offset = spread(rng, 0.5, 8), rng.choice([100, 500, 2000])
    elif trouble == "negative":
        gain, offset = 0.01, -0.01 * sky
    elif trouble == "wedges":
        *others, along = np.indices(shape)
        is_valid = along > rng.uniform(3, 0.08 * shape[-1] + 3) + sum(0.1 * each for each in others[:1])
    elif trouble == "hot pixels":
        is_hot = np.broadcast_to(rng.random(shape[-2:]) < 0.004, shape)
        observed, is_valid = observed + is_hot * spread(rng, 0.5, 10, shape[-2:]) * (photons + 30), ~is_hot
    elif trouble == "saturation":
        ceiling = np.ceil(sky + rng.uniform(0.4, 0.9) * photons + 3 * np.sqrt(sky + read**2) + 3)
    observed, truth, ground = (
        gain * each + offset for each in (np.minimum(observed, ceiling), truth, ground)
    )
    if trouble == "fill values":
        is_valid = rng.random(shape) > rng.choice([3 / observed.size, 0.01])
        is_valid.flat[observed.size // 2] = False
        observed = np.where(is_valid, observed, rng.choice([-1e10, -9999.0, 1e30]))
    observed = np.float32(
        observed.round() if trouble == "offset" else observed * (is_valid | (trouble != "wedges"))
    )
    name = f"{seed} {scene.__name__} {axes}-D, {photons:.0f} photons, {trouble}"
    found = list(zip(places, gain * scale * fluxes, sureness, strict=True))
    return Specimen(
        name, observed, given / given.sum(), truth, ground, found, gain * noise, is_valid, ceiling
    )
