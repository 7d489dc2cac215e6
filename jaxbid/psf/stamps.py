"""The PSF that the points of a field have in common, from a registered stamp of each.

It is their mean, or, if it changes over the frame, a polynomial of the place for each sample, as in PSFEx.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from jaxbid.psf.spots import RAY, Field, Light, Place, Spot, box, width_trend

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


# The PSF's radius in widths at half height: of a plane, and of a volume, which has cones of haze. More
# holds more of the wings, and more of the background's errors.
_PLANE_REACH, _VOLUME_REACH = 5, 10
_LEAST_REACH = 10
# Samples of all the spots that are averaged, and their greatest number. More are slower, and add little.
_MOST_SAMPLES, _MOST_SPOTS = 2**23, 150
# Each round subtracts the neighbours with the PSF of the one before.
_ROUNDS = 3
# Spots that all miss their mean by this share have no PSF in common.
MOST_MISFIT = 0.2


class Average(NamedTuple):
    """The PSF has a sum of 1, and its centre at `shape // 2`. `widths` are at half height."""

    psf: Stamp
    spots: int
    widths: Shift


def average(field: Field) -> Average | None:
    """None if the field has no points, or if they do not agree."""
    if not (points := field.points):
        return None
    widths = np.median([spot.widths for spot in points], axis=0)
    distance = distances(reach_of(widths, field.light.shape), widths)
    psf, count, usual = bell(distance), 0, math.inf
    points = points[: max(3, min(_MOST_SPOTS, _MOST_SAMPLES // psf.size))]
    for _ in range(_ROUNDS):
        stamps, usual = registered(field, points, lambda _, psf=psf: Guess(psf, distance))
        mean, errors = _robust_mean(list(stamps.values()), psf)
        ground = sum(stamp.ground**-2 for stamp in stamps.values()) ** -0.5 if math.isfinite(usual) else 0.0
        psf, count = denoised(mean, errors, ground, distance <= CORE), len(stamps)
        if not psf.max() > 0:
            return None
        psf /= psf.max()
    return Average(psf / psf.sum(), count, widths) if usual < MOST_MISFIT else None


def reach_of(widths: Shift, frame: tuple[int, ...]) -> Place:
    wanted = np.ceil(np.maximum((_PLANE_REACH if len(frame) == 2 else _VOLUME_REACH) * widths, _LEAST_REACH))
    return np.minimum(wanted, np.subtract(frame, 1) // 2).astype(int)


def distances(reach: Place, widths: Shift) -> Stamp:
    """Of each sample from the centre, in widths."""
    offsets = np.ogrid[tuple(slice(-each, each + 1) for each in reach)]
    return np.sqrt(sum((axis / width) ** 2 for axis, width in zip(offsets, widths, strict=True)))


def _robust_mean(stamps: list[Registered], before: Stamp) -> tuple[Stamp, Stamp]:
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


Design = Float[np.ndarray, "spots terms"]

# The PSFs along each side of the grid, which runs from border to border.
_CELLS = 7
# The numbers of `_terms` that are tried against a constant, and the stars that each term needs.
_SIZES, _STARS_PER_TERM = (2, 4, 6, 7, 11, 15), 2.5
# A polynomial must predict the stars that it has not seen better by this share of the squared error, and
# by so many standard errors. Errors below the last share of a core do not count.
_GAIN, _SURE, _NEGLIGIBLE = 0.15, 3, 0.01
# Where the polynomial is less certain than this many times one star's variance, it is not followed.
_LEVERAGE = 3.0
# The stars that are used, and the samples of all of them. More are slower, and add little.
_FITTED_SPOTS, _FITTED_SAMPLES = 200, 2**22
_FITS = 3


class Varied(NamedTuple):
    """Each PSF has a sum of 1. `widths` are the least and the greatest, at half height."""

    psfs: Float[np.ndarray, "rows columns y x"]
    centres: tuple[Float[np.ndarray, "_"], ...]
    spots: int
    widths: tuple[float, float]


def varied(field: Field, pixels: tuple[Int[np.ndarray, "_"], ...]) -> Varied | None:
    """None unless it predicts the stars better than one PSF does.

    The field may be joined from windows: `pixels` are the rows and the columns of the frame that it has.
    """
    middle = np.array([each[-1] / 2 for each in pixels])

    def position(spot: Spot) -> Float[np.ndarray, "2"]:
        return np.array([each[at] for each, at in zip(pixels, spot.place, strict=True)], float)

    def terms(places: Float[np.ndarray, "... 2"]) -> Float[np.ndarray, "... terms"]:
        return _terms((places - middle) / np.linalg.norm(middle))

    if not (trend := width_trend(field, lambda spot: terms(position(spot)))) or not trend.field.points:
        return None
    field, widths = trend.field, [trend.width(spot) for spot in trend.field.points]
    reach = reach_of(np.full(2, max(widths)), field.light.shape)
    radius = distances(reach, np.ones(2))
    points = _spread(field, min(_FITTED_SPOTS, _FITTED_SAMPLES // radius.size))
    centres = tuple(np.linspace(0, each[-1], _CELLS) for each in pixels)
    nodes, model, size = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1), None, 0

    def guess(spot: Spot) -> Guess:
        distance = radius / trend.width(spot)
        return Guess(bell(distance) if model is None else model(position(spot))[0], distance)

    found = None
    for _ in range(_FITS):
        stamps, misfit = registered(field, points, guess)
        places = np.array([position(spot) for spot in stamps])
        core = radius <= CORE * float(np.median(widths))
        if not math.isfinite(misfit) or not (size := _best_size(terms(places), list(stamps.values()), core)):
            return None
        design = terms(places)[:, :size]
        # Towards the stars, as far as it takes to be sure of the polynomial.
        ways = places.mean(axis=0) + np.linspace(1, 0, 21)[:, None, None, None] * (
            nodes - places.mean(axis=0)
        )
        steps = terms(ways)[..., :size]
        is_sure = np.sum(steps @ np.linalg.pinv(design.T @ design) * steps, axis=-1) <= _LEVERAGE
        at_nodes = np.take_along_axis(steps, is_sure.argmax(axis=0)[None, ..., None], 0)[0]
        psfs = _regressed(design, list(stamps.values()), at_nodes, radius <= CORE * min(widths))
        if not np.all((peaks := psfs.max(axis=(2, 3), keepdims=True)) > 0):
            return None
        model = RegularGridInterpolator(centres, psfs / peaks)
        found = Varied(
            psfs / psfs.sum(axis=(2, 3), keepdims=True), centres, len(stamps), (min(widths), max(widths))
        )
        found = found if misfit < MOST_MISFIT else None
    return found


def _terms(places: Float[np.ndarray, "... 2"]) -> Float[np.ndarray, "... terms"]:
    """Of a quartic. Optics are round, so the powers of the radius come early."""
    y, x = np.moveaxis(places, -1, 0)
    square = y**2 + x**2
    quadratic = np.ones_like(x), square, x, y, x * y, x**2 - y**2
    higher = square**2, x**3, x**2 * y, x * y**2, y**3, x**4, x**3 * y, x * y**3, y**4
    return np.stack([*quadratic, *higher], axis=-1)


def _spread(field: Field, most: int) -> list[Spot]:
    """The brightest point of each cell first, and then the next."""
    ranks, counts = {}, np.zeros((_CELLS, _CELLS), int)
    for spot in field.points:
        cell = tuple(_CELLS * spot.place // field.light.shape)
        ranks[spot], counts[cell] = counts[cell], counts[cell] + 1
    return sorted(ranks, key=ranks.__getitem__)[: max(most, 1)]


def _best_size(terms: Design, stamps: list[Registered], core: Bool[np.ndarray, "y x"]) -> int:
    """By leaving out each star in turn; 0 if a constant does as well."""
    cores = np.array([stamp.values[core] for stamp in stamps])
    # Their heights came from the guess, which must not count as a difference between them.
    scales = np.linalg.norm(cores, axis=1)
    cores = cores / scales[:, None]
    noise = np.array([np.median(stamp.variance[core]) for stamp in stamps]) * core.sum() / scales**2
    roots = (noise + VARIETY**2)[:, None] ** -0.5

    def losses(size: int) -> Float[np.ndarray, " spots"]:
        basis = np.linalg.qr(roots * terms[:, :size])[0]
        misses = cores - basis @ (basis.T @ (roots * cores)) / np.maximum(roots, 1e-9)
        unseen = np.sum(misses**2, axis=1) / np.maximum(1 - np.sum(basis**2, axis=1), 1e-6) ** 2
        return np.log(unseen + _NEGLIGIBLE**2)

    gains = {size: losses(1) - losses(size) for size in _SIZES if _STARS_PER_TERM * size <= len(stamps)}
    if not gains:
        return 0
    best = max(gains, key=lambda size: gains[size].mean())
    return best if gains[best].mean() > max(_GAIN, _SURE * gains[best].std() / len(stamps) ** 0.5) else 0


def _regressed(
    design: Design,
    stamps: list[Registered],
    nodes: Float[np.ndarray, "rows columns terms"],
    core: Bool[np.ndarray, "y x"],
) -> Float[np.ndarray, "rows columns y x"]:
    """By least absolute errors, and then without what lies far from that, such as a cosmic ray."""
    values = np.array([stamp.values.ravel() for stamp in stamps]).T
    weights = trusted = 1 / np.array([stamp.variance.ravel() for stamp in stamps]).T
    size, squares = design.shape[1], (design[:, :, None] * design[:, None]).reshape(len(design), -1)

    def solved(weights: Float[np.ndarray, "samples spots"]) -> tuple[Float[np.ndarray, "..."], ...]:
        # A sample that no spot shows is 0.
        covariance = np.linalg.inv((weights @ squares).reshape(-1, size, size) + np.eye(size))
        return (covariance @ ((weights * values) @ design)[..., None])[..., 0], covariance

    for turn in reversed(range(5)):
        misses = weights * (values - solved(trusted)[0] @ design.T) ** 2
        trusted = weights / (np.sqrt(1 + misses / 4) if turn else 1 + (misses / 16) ** 2)
    factors, covariance = solved(trusted)
    ground = (sum(stamp.ground**-2 for stamp in stamps) / size) ** -0.5
    psfs = [
        denoised(
            (factors @ node).reshape(core.shape),
            np.sqrt(covariance @ node @ node).reshape(core.shape),
            ground,
            core,
        )
        for node in nodes.reshape(-1, size)
    ]
    return np.reshape(psfs, nodes.shape[:2] + core.shape)
