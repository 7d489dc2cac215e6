"""The mean of the points of a field."""

import math
from typing import NamedTuple

import numpy as np

from jaxbid.measure.spots.field import Field, Place
from jaxbid.measure.spots.stamps import CORE, Guess, Registered, Shift, Stamp, bell, denoised, registered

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
