"""Small periodic measurements to train on, which vary more than the specimens that are scored."""

import functools

import numpy as np
from scipy import fft, ndimage

from experiments.instruments import specimens
from experiments.instruments.specimens import deposited, offsets, spread, texture
from experiments.training import tiles
from jaxbid.measure.kernels import trimmed
from jaxbid.measure.plane import NO_CLIPPING, Plane
from jaxbid.presets.padding import bridged

SHAPES = {1: (256,), 2: (64, 64), 3: (16, 32, 32)}


def clouds(rng, shape):
    """Nebulae, chromatin and tissue: a random field with a power law, made lognormal or cut at a level."""
    radius = np.sqrt(sum(each**2 for each in np.ix_(*map(fft.fftfreq, shape)))) + spread(rng, 0.01, 0.1)
    spectrum = fft.fftn(rng.normal(size=shape)) * radius ** -(len(shape) / 2 + rng.uniform(0.2, 2.2))
    field = fft.ifftn(spectrum).real
    field = (field - field.mean()) / field.std()
    light = np.exp(rng.uniform(0.2, 1.5) * field), np.maximum(field - rng.uniform(-1, 1), 0)
    return light[rng.integers(2)], *specimens.points(rng, shape, 0, 1)


def photograph(rng, shape):
    """A volume drifts through one, and a signal is one of its rows."""
    picture = _grey(int(rng.integers(len(tiles.photographs()))))
    corner = [rng.integers(0, n - side) for n, side in zip(picture.shape, (1, *shape)[-2:], strict=True)]
    part = picture[tuple(slice(at, at + n) for at, n in zip(corner, (1, *shape)[-2:], strict=True))]
    light = np.abs(part - rng.choice([0, 1, part.min(), np.median(part)])) ** rng.uniform(1, 3) + 1e-9
    if len(shape) == 3:
        depth = offsets(shape, (rng.uniform(0, shape[0]), 0, 0))[0] + 2 * texture(rng, shape[1:], 8)
        light = light * np.exp(-((depth / spread(rng, 0.7, 6)) ** 2))
    return light.reshape(shape), *specimens.points(rng, shape, 0, 1)


@functools.cache
def _grey(index):
    picture = tiles.photographs()[index].convert("L")
    return np.float32(picture.reduce(max(min(picture.size) // 500, 1))) / 255


def crowd(rng, shape):
    """Points with a power law of fluxes, from a lone star to a cluster or dense speckle."""
    count = int(spread(rng, 1, np.prod(shape) / 12))
    places, fluxes = rng.uniform(0, np.subtract(shape, 1), (count, len(shape))), rng.pareto(1, count) + 1
    return np.zeros(shape), places.round() if rng.random() < 0.4 else places, fluxes ** rng.uniform(0.3, 2)


def rods(rng, shape):
    """Straight fibres, trails and channels, which often run side by side and along the grid."""
    light, times = np.zeros(shape), np.linspace(-0.5, 0.5, 400)[:, None]
    for _ in range(rng.integers(1, 6)):
        heading = np.eye(len(shape))[-rng.integers(1, 3)] + rng.choice([0, 0.1, 3]) * rng.normal(
            size=len(shape)
        )
        path = rng.uniform(0, shape) + rng.uniform(0.3, 1) * shape[-1] * times * heading / np.linalg.norm(
            heading
        )
        for _ in range(rng.integers(1, 5)):
            light += deposited(shape, path + rng.normal(0, 2, len(shape)), rng.uniform(0.3, 1))
    return ndimage.gaussian_filter(light, rng.uniform(0, 0.6)), *specimens.points(rng, shape, 0, 1)


def spectrum(rng, shape):
    light, *rest = specimens.spectrum(rng, (side := shape[0] * rng.integers(1, 5),))
    return light[(start := rng.integers(0, side - shape[0] + 1)) : start + shape[0]], *rest


def magnified(scene):
    """Part of a frame that is half as large again, as the specimens that are scored are."""

    def part(rng, shape):
        light, places, fluxes = scene(rng, tuple(3 * n // 2 for n in shape))
        window = tuple(slice(at := rng.integers(0, n // 2), at + n) for n in shape)
        light = np.broadcast_to(light, tuple(3 * n // 2 for n in shape))[window]
        return light, places - [each.start for each in window], fluxes

    return part


_COMMON = specimens.cells, specimens.cells, crowd, clouds, photograph
KINDS = {
    1: (*_COMMON, specimens.beads, spectrum, spectrum, spectrum, spectrum),
    2: (
        *(*_COMMON, specimens.filaments, magnified(specimens.filaments), magnified(specimens.cells)),
        *(specimens.beads, specimens.stars, magnified(specimens.stars), specimens.planet),
        *(specimens.galaxy, magnified(specimens.galaxy), photograph, rods, specimens.planet),
    ),
    3: (*_COMMON, specimens.filaments, specimens.filaments, specimens.beads, specimens.beads, rods),
}


def scene(rng, axes):
    shape = SHAPES[axes]
    extended, places, fluxes = KINDS[axes][rng.integers(len(KINDS[axes]))](rng, shape)
    # Opposite borders meet without an edge.
    light = np.broadcast_to(np.float32(extended), shape)
    for axis, away in enumerate(offsets(shape, np.subtract(shape, 1) / 2)):
        fading = np.clip(np.abs(away) / 3 - shape[axis] / 6 + 1.4, 0, 1)
        light = light + fading * (ndimage.gaussian_filter1d(light, 2, axis, mode="wrap") - light)
    light = light + deposited(shape, places, fluxes)
    if rng.random() < 0.12:
        light = ndimage.gaussian_filter(light, spread(rng, 0.4, 2.5), mode="wrap")
    return np.float32(light / (light.max() + 1e-30))


def psf_of(rng, axes):
    """A function of its relative width and its shift. It is round, ringed, boxy, lopsided or hazy."""
    shape, kind = SHAPES[axes], rng.choice(["gaussian", "moffat", "ringed", "box"], p=(0.4, 0.42, 0.1, 0.08))
    widths = spread(rng, *{1: (0.7, 5), 2: (0.6, 3.6), 3: (0.55, 2.2)}[axes]) * np.exp(
        rng.normal(0, 0.1, axes)
    )
    widths[0] *= spread(rng, 0.5, 2.5) if rng.random() < (0.6 if axes == 3 else 0.1) else 1
    beta, lean, depth = rng.uniform(2, 4.5), rng.uniform(0.6, 1.6), rng.choice([16, 40, 2000])
    ghost, apart = rng.uniform(0.2, 0.8) * (rng.random() < 0.08), rng.normal(0, 1.5, axes)
    reach = spread(rng, 3.5, 30)

    def spot(along):
        squares = sum(each**2 for each in along)
        if kind == "gaussian":
            return np.exp(-squares / 2)
        if kind == "box":
            return np.clip((1.8 - np.sqrt(squares)) * widths[-1] + 0.5, 0, 1)
        if axes == 3:
            waist = 1 + (lean * along[0]) ** 2
            return np.exp(-(squares - along[0] ** 2) / 2 / waist - along[0] ** 2 / depth) / waist
        if kind == "ringed":
            return np.sinc(np.sqrt(squares) / 2.6) ** 2 / (1 + squares / 8) ** (axes / 2 - 0.5)
        return (1 + squares / (2 * beta - 2)) ** -beta

    def render(scale=1.0, shift=0.0):
        centre, sizes = np.floor_divide(shape, 2) + shift, scale * widths
        along = [np.float32(each / n) for each, n in zip(offsets(shape, centre), sizes, strict=True)]
        psf = spot(along) + (ghost and ghost * spot([a - b for a, b in zip(along, apart, strict=True)]))
        psf = psf * (sum(each**2 for each in along[-2:]) < reach**2) + 1e-12
        return np.float32(psf / psf.sum())

    return render


def _convolved(light, psf):
    return fft.irfftn(fft.rfftn(light) * fft.rfftn(fft.ifftshift(psf)), light.shape)


def _mixed(rng, scenes):
    """One of the scenes, turned; perhaps with another, with negative sources, or dark on a bright ground."""

    def drawn():
        light = scenes[rng.integers(len(scenes))]
        light = np.roll(light, rng.integers(0, 64, light.ndim), range(light.ndim))
        return np.flip(light, np.flatnonzero(rng.integers(2, size=light.ndim)))

    light, chance = drawn(), rng.random()
    if chance < 0.25:
        return light + spread(rng, 1e-3, 1) * drawn()
    return light - spread(rng, 0.1, 1) * drawn() if chance < 0.36 else -light if chance < 0.39 else light


def _starred(rng, light):
    """A few points or small beads that outshine it, some of them negative."""
    places, fluxes = specimens.points(rng, light.shape, rng.integers(1, 12), 0.01)
    fluxes *= rng.choice([1, -1], len(fluxes), p=(0.7, 0.3)) if rng.random() < 0.2 else 1
    diffuse = ndimage.gaussian_filter(np.float32(light), rng.choice([0, 2, 5]), mode="wrap")
    points = deposited(light.shape, places, fluxes) * spread(rng, 1, 100) * 5**light.ndim
    points = ndimage.gaussian_filter(points, rng.uniform(0.5, 1.3) * (rng.random() < 0.35), mode="wrap")
    return np.float32(diffuse / (np.abs(diffuse).max() + 1e-30) + points)


def exposure(rng, scenes, is_hard):
    """The light as it was measured, the ceiling, whether the PSF is an estimate, and five planes."""
    sources = _mixed(rng, scenes)
    shape, render = sources.shape, psf_of(rng, sources.ndim)
    psf, photons, is_estimated = render(), spread(rng, 0.7, 3e5), rng.random() < 0.1
    if is_hard and rng.random() < 0.3:
        sources, photons = _starred(rng, sources), spread(rng, 100, 3e5)
    blurred = _convolved(sources, psf)
    # Most of a frame is far darker than its brightest part, or empty.
    scale = photons / (np.abs(blurred).max() + 1e-30) * (rng.random() > 0.02)
    sky = photons * spread(rng, 1e-4, 0.5) * (rng.random() < 0.9) + 0.02
    sky -= min(scale * (1.5 * blurred if blurred.max() > -blurred.min() else sources).min(), 0)
    truth, light = sky + scale * sources, np.maximum(sky + scale * blurred, 0)
    read = rng.uniform(1, 3) * (rng.random() < 0.45)
    # A map has no photon noise to speak of, and its sky was taken away.
    is_map = rng.random() < (0.5 if sources.min() < 0 else 0.12)
    read += spread(rng, 0.3, 3) * (sky + photons) ** 0.5 * is_map
    observed, variance = rng.poisson(light) + read * rng.normal(size=shape), light + read**2

    # Even a PSF that is given is off, and most of all where the noise hides that.
    hidden = min(0.35, 0.04 + 8 * np.sqrt(variance.max()) / (np.ptp(light) + 1e-9))
    error = 0.2 if is_estimated else rng.choice([0, hidden / 2, 0.2], p=(0.68, 0.24, 0.08))
    widths = np.exp(error * (rng.uniform(-1.3, 1.6) + rng.normal(0, 0.3, len(shape))))
    given = render(widths, rng.normal(0, error, len(shape)))
    if is_estimated:
        given = given * np.exp(0.15 * rng.normal(size=shape))
    if rng.random() < 0.15:
        # Resampling smooths the data, noise and all. The PSF may or may not take that in.
        softness = rng.uniform(0.45, 1.3) * (np.arange(len(shape)) >= len(shape) - 2)
        smoothed = functools.partial(ndimage.gaussian_filter, sigma=softness, mode="wrap")
        observed = smoothed(observed)
        is_in_psf = rng.random() < (0.35 if is_hard else 0.5)
        given, truth = (smoothed(given), truth) if is_in_psf else (given, smoothed(truth))
    elif rng.random() < 0.05:
        # Warm pixels that the screening has missed.
        observed = observed + (rng.random(shape[-2:]) < 0.002) * spread(rng, 4, 20) * np.sqrt(variance.max())
    ceiling = NO_CLIPPING
    if rng.random() < 0.12:
        ceiling = sky + rng.uniform(0.15, 0.9) * photons + 3 * np.sqrt(sky + read**2) + 3
    offset = -sky if is_map and rng.random() < 0.8 else rng.choice([0, 0, 0, spread(rng, 20, 1000)])
    unit, given = np.ptp(observed) + 1, np.float32(given / given.sum())
    observed, truth = (np.float32((each + offset) / unit) for each in (np.minimum(observed, ceiling), truth))
    ceiling = (ceiling + offset) / unit - 1e-5

    found = Plane(observed, None, observed >= ceiling, None, ceiling).light(trimmed(given, 1e-3))
    black = found.black
    found = found.lowered(black)._replace(noise=max(found.noise * np.exp(rng.normal(0, 0.06)), 2e-5))
    values, weight = _framed(rng, observed - black)
    planes = values, weight, given, truth - black, variance / unit**2 + found.noise**2 / 4
    return found, ceiling - black, is_estimated, *planes


def _framed(rng, observed):
    """With a margin that was not observed, and holes."""
    weight = np.float32(rng.random(observed.shape) > rng.choice([0, 0.005, 0.03], p=(0.8, 0.15, 0.05)))
    margins = [rng.integers(n // 8, 3 * n // 8 + 1) * (rng.random() < 0.35) for n in observed.shape]
    inner = [n - margin for n, margin in zip(observed.shape, margins, strict=True)]
    window = tuple(
        slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(observed.shape, inner, strict=True)
    )
    return bridged(observed[window], weight[window], observed.shape)
