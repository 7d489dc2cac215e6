"""Register the points of a field to a fraction of a pixel, and average them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxbid.measure.spots.finding import RAY, Field, Light, Place, Spot, box

Stamp = Float[np.ndarray, "*stamp"]
Shift = Float[np.ndarray, " axes"]

# The PSF's radius in widths at half height: of a plane, and of a volume, which has cones of haze. More
# holds more of the wings, and more of the background's errors.
_PLANE_REACH, _VOLUME_REACH = 5, 10
_LEAST_REACH = 10
# Samples of all the spots that are averaged, and their greatest number. More are slower, and add little.
_MOST_SAMPLES, _MOST_SPOTS = 2**23, 150
# Each round subtracts the neighbours with the PSF of the one before.
_ROUNDS = 3
# The lobes of the interpolating sinc. More keep a narrow peak higher, and ring further.
_LOBES = 4
# Two stars of one frame differ by about this share. Less lets the brightest outweigh the others.
_VARIETY = 0.02
# A spot whose core misses the PSF by this many times the usual, and by this share, is no single point.
_MISFIT_RATIO, _LEAST_MISFIT = 2.5, 0.04
# Spots that all miss their mean by this share have no PSF in common.
_MOST_MISFIT = 0.2
# The ground is judged on this scale, in pixels. Its error counts this many times as much as noise, since it
# does not average out over a stamp.
_GROUND_WIDTH, _ROUGHNESS = 2, 3
# A sample counts as measured at this many standard errors. The others are smoothed until they do.
_SIGNIFICANT = 3


class Average(NamedTuple):
    """The PSF has a sum of 1, and its centre at `shape // 2`. `widths` are at half height."""

    psf: Stamp
    spots: int
    widths: Shift


class _Registered(NamedTuple):
    """A spot alone and centred, in units of the PSF, with the variance of each sample.

    `ground` is the error of its background, which neighbouring samples share.
    """

    values: Stamp
    variance: Stamp
    ground: float
    misfit: float


def average(field: Field) -> Average | None:
    """None if the field has no points, or if they do not agree."""
    if not (points := field.points):
        return None
    shape, widths = field.light.shape, np.median([spot.widths for spot in points], axis=0)
    wanted = np.ceil(np.maximum((_PLANE_REACH if len(shape) == 2 else _VOLUME_REACH) * widths, _LEAST_REACH))
    reach = np.minimum(wanted, np.subtract(shape, 1) // 2).astype(int)
    offsets = np.ogrid[tuple(slice(-each, each + 1) for each in reach)]
    distance = np.sqrt(sum((axis / width) ** 2 for axis, width in zip(offsets, widths, strict=True)))
    psf, core = 0.5 ** (4 * distance**2), distance <= 1.3
    points = points[: max(3, min(_MOST_SPOTS, _MOST_SAMPLES // psf.size))]
    places = np.array([spot.place for spot in points])
    near = [spot for spot in field.spots if (abs(places - spot.place) <= 1.5 * reach).all(axis=1).any()]
    near = [spot for spot in near if field.valid[tuple(spot.place)] or spot.fault != RAY]
    noise, count, usual = max(field.noise, 1e-6 * points[0].height), 0, math.inf
    for _ in range(_ROUNDS):
        fits = {spot: _fitted(*_stamp(field, spot, reach), psf, distance) for spot in near}
        scene = np.zeros(shape, np.float32)
        for spot, (height, shift) in fits.items():
            scene[box(spot.place, reach, shape)] += height * _shifted(psf, shift)[_inside(spot, reach, shape)]
        stamps = [_registered(field, scene, spot, fits[spot], psf, distance, noise) for spot in points]
        usual = float(np.median([stamp.misfit for stamp in stamps]))
        stamps = [stamp for stamp in stamps if stamp.misfit <= max(_MISFIT_RATIO * usual, _LEAST_MISFIT)]
        mean, errors = _robust_mean(stamps, psf)
        ground = sum(stamp.ground**-2 for stamp in stamps) ** -0.5 if math.isfinite(usual) else 0.0
        psf, count = _denoised(mean, errors, ground, core), len(stamps)
        if not psf.max() > 0:
            return None
        psf /= psf.max()
    return Average(psf / psf.sum(), count, widths) if usual < _MOST_MISFIT else None


def _inside(spot: Spot, reach: Place, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The part of a spot's stamp that lies within the frame."""
    window = zip(box(spot.place, reach, shape), spot.place - reach, strict=True)
    return tuple(slice(part.start - corner, part.stop - corner) for part, corner in window)


def _cut(light: Light | Bool[np.ndarray, "*frame"], place: Place, reach: Place) -> Stamp:
    """With zeros beyond the frame."""
    pads = zip(np.maximum(reach - place, 0), np.maximum(place + reach + 1 - light.shape, 0), strict=True)
    return np.pad(light[box(place, reach, light.shape)].astype(float), list(pads))


def _stamp(field: Field, spot: Spot, reach: Place) -> tuple[Stamp, Bool[np.ndarray, "*stamp"]]:
    return _cut(field.light, spot.place, reach), _cut(field.valid, spot.place, reach) > 0


def _shifted(stamp: Stamp, shift: Shift) -> Stamp:
    for axis, step in enumerate(shift):
        taps = np.arange(-_LOBES - 1, _LOBES + 2) + step
        kernel = np.sinc(taps) * np.sinc(taps / _LOBES) * (abs(taps) < _LOBES)
        stamp = ndimage.correlate1d(stamp, kernel / kernel.sum(), axis, mode="nearest")
    return stamp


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
) -> _Registered:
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
        return _Registered(psf, np.full(psf.shape, np.inf), math.inf, math.inf)
    values, core = _shifted(alone, -shift) / height, distance <= 1.3
    noise = math.hypot(noise, _ROUGHNESS * ground)
    # No interpolation is right for a spot that is hardly wider than a pixel, so well centred ones count more.
    aliasing = float(np.sum(abs(shift) * 0.5 ** (spot.widths**2)))
    variance = (noise**2 + (0.3 * others) ** 2) / height**2 + (_VARIETY**2 + aliasing**2) * psf**2
    excess = np.sum((values - psf)[core] ** 2 - (noise / height) ** 2) / np.sum(psf[core] ** 2)
    return _Registered(values, np.where(valid, variance, np.inf), ground / height, math.sqrt(max(excess, 0)))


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


def _robust_mean(stamps: list[_Registered], before: Stamp) -> tuple[Stamp, Stamp]:
    """With its standard error. What was not modelled, such as a cosmic ray, lies far from the median."""
    values = np.array([stamp.values for stamp in stamps])
    weights = 1 / np.array([stamp.variance for stamp in stamps])
    order = np.argsort(values, axis=0)
    ranks = np.cumsum(np.take_along_axis(np.sqrt(weights), order, 0), axis=0)
    middle = np.take_along_axis(order, np.argmax(ranks >= ranks[-1] / 2, axis=0)[None], 0)
    if len(stamps) > 2:
        weights = weights / (1 + (weights * (values - np.take_along_axis(values, middle, 0)) ** 2 / 16) ** 2)
    # A sample that no spot shows stays as it was.
    total = weights.sum(axis=0) + 1
    return ((weights * values).sum(axis=0) + before) / total, total**-0.5


def _denoised(mean: Stamp, errors: Stamp, ground: float, core: Bool[np.ndarray, "*stamp"]) -> Stamp:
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
