"""The stamp of each point: cut out, freed of its neighbours, and registered to a fraction of a pixel."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxbid.measure.spots.field import RAY, Field, Light, Place, Spot, box

Stamp = Float[np.ndarray, "*stamp"]
Shift = Float[np.ndarray, " axes"]

# The radius of the core of a spot, in widths at half height.
CORE = 1.3
# The lobes of the interpolating sinc. More keep a narrow peak higher, and ring further.
_LOBES = 4
# Two stars of one frame differ by about this share. Less lets the brightest outweigh the others.
VARIETY = 0.02
# A spot whose core misses the PSF by this many times the usual, and by this share, is no single point.
_MISFIT_RATIO, _LEAST_MISFIT = 2.5, 0.04
# The ground is judged on this scale, in pixels. Its error counts this many times as much as noise, since it
# does not average out over a stamp.
_GROUND_WIDTH, _ROUGHNESS = 2, 3
# A sample counts as measured at this many standard errors. The others are smoothed until they do.
_SIGNIFICANT = 3


class Guess(NamedTuple):
    """A spot's PSF with a peak of 1, and each sample's distance from the centre in widths."""

    psf: Stamp
    distance: Stamp


class Registered(NamedTuple):
    """A spot alone and centred, in units of the PSF, with the variance of each sample.

    `ground` is the error of its background, which neighbouring samples share.
    """

    values: Stamp
    variance: Stamp
    ground: float
    misfit: float


def registered(
    field: Field, points: list[Spot], guess: Callable[[Spot], Guess]
) -> tuple[dict[Spot, Registered], float]:
    """The points that are like their guesses, and the share by which the usual one misses it."""
    shape, reach = field.light.shape, np.array(guess(points[0]).psf.shape) // 2
    places = np.array([spot.place for spot in points])
    near = [spot for spot in field.spots if (abs(places - spot.place) <= 1.5 * reach).all(axis=1).any()]
    noise = max(field.noise, 1e-6 * max(spot.height for spot in points))
    scene, fits = np.zeros(shape, np.float32), {}
    for spot in (spot for spot in near if spot.fault != RAY):
        psf, distance = guess(spot)
        height, shift = fits[spot] = _fitted(*_stamp(field, spot, reach), psf, distance)
        scene[box(spot.place, reach, shape)] += height * _shifted(psf, shift)[_inside(spot, reach, shape)]
    stamps = {spot: _registered(field, scene, spot, fits[spot], *guess(spot), noise) for spot in points}
    usual = float(np.median([stamp.misfit for stamp in stamps.values()]))
    most = max(_MISFIT_RATIO * usual, _LEAST_MISFIT)
    return {spot: stamp for spot, stamp in stamps.items() if stamp.misfit <= most}, usual


def _inside(spot: Spot, reach: Place, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The part of a spot's stamp that lies within the frame."""
    window = zip(box(spot.place, reach, shape), spot.place - reach, strict=True)
    return tuple(slice(part.start - corner, part.stop - corner) for part, corner in window)


def bell(distance: Stamp) -> Stamp:
    """A Gaussian with a peak of 1, from distances in its widths at half height."""
    return 0.5 ** (4 * distance**2)


def _cut(light: Light | Bool[np.ndarray, "*frame"], place: Place, reach: Place) -> Stamp:
    """With zeros beyond the frame."""
    pads = zip(np.maximum(reach - place, 0), np.maximum(place + reach + 1 - light.shape, 0), strict=True)
    return np.pad(light[box(place, reach, light.shape)].astype(float), list(pads))


def _stamp(field: Field, spot: Spot, reach: Place) -> tuple[Stamp, Bool[np.ndarray, "*stamp"]]:
    return _cut(field.light, spot.place, reach), _cut(field.valid, spot.place, reach) > 0


def _shifted(stamp: Stamp, shift: Shift) -> Stamp:
    for axis in np.flatnonzero(shift):
        stamp = ndimage.correlate1d(stamp, _lanczos(float(shift[axis])), int(axis), mode="nearest")
    return stamp


@functools.lru_cache(maxsize=8)
def _lanczos(step: float) -> Float[np.ndarray, " taps"]:
    taps = np.arange(-_LOBES - 1, _LOBES + 2) + step
    kernel = np.sinc(taps) * np.sinc(taps / _LOBES) * (abs(taps) < _LOBES)
    return kernel / kernel.sum()


def _fitted(
    stamp: Stamp, valid: Bool[np.ndarray, "*stamp"], psf: Stamp, distance: Stamp
) -> tuple[float, Shift]:
    """The height and the shift at which the PSF, on a level ground, best explains the stamp's middle."""
    (window,) = ndimage.find_objects((distance <= 2).astype(int))
    stamp, psf, is_near = stamp[window], psf[window], valid[window] & (distance[window] <= 1.5)
    height, shift = 0.0, np.zeros(psf.ndim)
    if is_near.sum() < psf.ndim + 3:
        return height, shift
    for _ in range(4):
        model = _shifted(psf, shift)
        slopes = [(_shifted(model, 0.05 * unit) - model) / 0.05 for unit in np.eye(psf.ndim)]
        columns = np.stack([each[is_near] for each in (model, np.ones(psf.shape), *slopes)], axis=1)
        height, _, *moves = np.linalg.lstsq(columns, stamp[is_near])[0]
        if height <= 0:
            return 0.0, shift
        shift = np.clip(shift + np.divide(moves, height), -1.5, 1.5)
        if np.abs(moves).max() < 0.01 * height:
            break
    return float(height), shift


def _registered(
    field: Field,
    scene: Light,
    spot: Spot,
    fit: tuple[float, Shift],
    psf: Stamp,
    distance: Stamp,
    noise: float,
) -> Registered:
    """`scene` holds the models of all the spots, this one's too."""
    reach, (height, shift) = np.array(psf.shape) // 2, fit
    (light, valid), own = _stamp(field, spot, reach), height * _shifted(psf, shift)
    others = np.where(valid, _cut(scene, spot.place, reach) - own, 0)
    alone = light - others
    # Only near the focus is the rim of a volume free of the spot's own light.
    lateral = distance[tuple(reach[:-2])]
    is_rim = valid & (lateral >= 0.9 * min(lateral[0].min(), lateral[:, 0].min()))
    is_rim &= distance**2 - lateral**2 <= 0.25
    level, ground = _ground(alone, is_rim, noise)
    alone = np.where(valid, alone - level, own)
    height, shift = _fitted(alone, valid, psf, distance)
    if not height:
        return Registered(psf, np.full(psf.shape, np.inf), math.inf, math.inf)
    values, core = _shifted(alone, -shift) / height, distance <= CORE
    noise = math.hypot(noise, _ROUGHNESS * ground)
    # No interpolation is right for a spot that is hardly wider than a pixel, so well centred ones count more.
    aliasing = float(np.sum(abs(shift) * 0.5 ** (spot.widths**2)))
    variance = (noise**2 + (0.3 * others) ** 2) / height**2 + (VARIETY**2 + aliasing**2) * psf**2
    excess = np.sum((values - psf)[core] ** 2 - (noise / height) ** 2) / np.sum(psf[core] ** 2)
    return Registered(values, np.where(valid, variance, np.inf), ground / height, math.sqrt(max(excess, 0)))


def _ground(stamp: Stamp, is_rim: Bool[np.ndarray, "*stamp"], noise: float) -> tuple[float, float]:
    """The level of the rim, and its error: on a galaxy, or in a crowd, the ground is rougher than noise."""
    if not is_rim.any():
        return 0.0, noise
    middle = np.median(stamp[is_rim])
    spread = max(noise, 1.4826 * float(np.median(abs(stamp[is_rim] - middle))))
    # The median of counts lies below their mean.
    clipped = np.clip(stamp, middle - 3 * spread, middle + 3 * spread)
    smooth = ndimage.gaussian_filter(clipped, _GROUND_WIDTH)[is_rim]
    by_noise = noise**2 / (2 * math.sqrt(math.pi) * _GROUND_WIDTH) ** stamp.ndim
    return float(clipped[is_rim].mean()), math.sqrt(
        max(smooth.var() - by_noise, 0) + spread**2 / is_rim.sum()
    )


def denoised(mean: Stamp, errors: Stamp, ground: float, core: Bool[np.ndarray, "*stamp"]) -> Stamp:
    """Faint wings keep their light, but not their noise: clipped at 0, that would be a pedestal."""
    is_open = ~core & (mean < (_SIGNIFICANT + 1) * np.hypot(errors, ground))
    psf = np.where(is_open, 0, mean)
    for width in 1, 2, 4:
        weights = is_open / errors**2
        total = ndimage.gaussian_filter(weights, width, mode="constant") + 1e-30
        smooth = ndimage.gaussian_filter(weights * mean, width, mode="constant") / total
        variance = (ground / 2) ** 2 + 1 / (total * (2 * math.sqrt(math.pi) * width) ** mean.ndim)
        is_measured = smooth > _SIGNIFICANT * np.sqrt(variance)
        psf = np.where(is_open & is_measured, smooth, psf)
        is_open &= ~is_measured
    # An island is what a neighbour left behind.
    labels = np.zeros(psf.shape, int)
    ndimage.label(psf > 0, output=labels)
    return np.where(np.isin(labels, labels[core]) & (psf > 0), psf, 0)
