"""A PSF that changes over the frame: each of its samples is a polynomial of the place, as in PSFEx."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.interpolate import RegularGridInterpolator

from jaxbid.measure.spots import averaging
from jaxbid.measure.spots.field import Field, Spot
from jaxbid.measure.spots.stamps import CORE, VARIETY, Guess, Registered, bell, denoised, registered
from jaxbid.measure.spots.widths import width_trend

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
_MOST_SPOTS, _MOST_SAMPLES = 200, 2**22
_ROUNDS = 3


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
    reach = averaging.reach_of(np.full(2, max(widths)), field.light.shape)
    radius = averaging.distances(reach, np.ones(2))
    points = _spread(field, min(_MOST_SPOTS, _MOST_SAMPLES // radius.size))
    centres = tuple(np.linspace(0, each[-1], _CELLS) for each in pixels)
    nodes, model, size = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1), None, 0

    def guess(spot: Spot) -> Guess:
        distance = radius / trend.width(spot)
        return Guess(bell(distance) if model is None else model(position(spot))[0], distance)

    found = None
    for _ in range(_ROUNDS):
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
        found = found if misfit < averaging.MOST_MISFIT else None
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
