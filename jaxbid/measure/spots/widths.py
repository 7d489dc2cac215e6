"""Tell the points from other spots where the width of the PSF changes over the frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.measure.spots.field import EXTENDED, NARROW, Field, Spot

# The terms of the quadratic that the logarithm of the width follows, and the spots that each needs.
_TERMS, _SPOTS_PER_TERM = 6, 2
# Quadratics through so many random sets of the brightest spots are tried.
_TRIALS, _BRIGHTEST = 1000, 400
# Points scatter about it by this share, and what is this much narrower cannot be explained.
_SCATTER, _BELOW = 0.07, 0.25
# Of the points that one width for the whole frame gives, this share must still be points.
_KEPT = 0.8


class Trend(NamedTuple):
    """The field with its points chosen again, and the width of a point at the place of any spot."""

    field: Field
    width: Callable[[Spot], float]


def width_trend(field: Field, terms: Callable[[Spot], Float[np.ndarray, " terms"]]) -> Trend | None:
    """The narrowest smooth surface on which many widths lie. `terms` begin with those of a quadratic."""
    spots = [spot for spot in field.spots if spot.fault in ("", EXTENDED, NARROW)][:_BRIGHTEST]
    if len(spots) < _SPOTS_PER_TERM * _TERMS:
        return None
    design = np.array([terms(spot)[:_TERMS] for spot in spots])
    sizes = np.array([np.log(spot.widths).mean() for spot in spots])
    sets = np.random.default_rng(0).random((_TRIALS, len(spots))).argsort(axis=1)[:, : _TERMS + 1]
    misses = sizes - (np.linalg.pinv(design[sets]) @ sizes[sets, None])[..., 0] @ design.T
    # Galaxies are wider than points, but nothing is narrower.
    scores = np.exp(-((misses / _SCATTER) ** 2) / 2) - 0.5 * (misses < -_BELOW)
    miss, factors = misses[scores.sum(axis=1).argmax()], np.zeros(_TERMS)
    for _ in range(3):
        is_near = abs(miss) < 2 * _SCATTER
        factors = np.linalg.lstsq(design[is_near], sizes[is_near])[0]
        miss = sizes - design @ factors
    fitted = (sizes - miss)[abs(miss) < 2 * _SCATTER]
    if not len(fitted):
        return None
    least, most = fitted.min(), fitted.max()

    def width(spot: Spot) -> float:
        return float(np.exp(np.clip(terms(spot)[:_TERMS] @ factors, least, most)))

    again = field.pardoned({EXTENDED: "", NARROW: ""}, width)
    places = {tuple(spot.place) for spot in again.points}
    kept = sum(tuple(spot.place) in places for spot in field.points)
    return Trend(again, width) if kept >= _KEPT * len(field.points) else None
