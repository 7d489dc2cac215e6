"""Which planes a page shows, and how much of each, if it may hold only so many pixels."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from jaxbid.report.page.planes import Index, Planes

# Planes are left out before any is shrunk, until this few are left.
_FEWEST_PLANES = 12
_MOST_PLANES = 256
# Channels are the last to be left out, unless there are more than this, as in a spectrum.
_KEPT_CHANNELS = 8
# Browsers refuse pictures with a much longer side.
_LONGEST_SIDE = 16384
_MOST_CROPS = 6
_LEAST_CROP, _LARGEST_CROP = 256**2, 640**2


@dataclass(frozen=True)
class Selection:
    """Of each plane, an overview with a pixel for `step` by `step`, and `crops` at full size.

    Attributes:
        places: Those that are shown along each stacked axis.
        crop: The height and the width of each crop.
    """

    places: tuple[tuple[int, ...], ...]
    step: int = 1
    crops: int = 0
    crop: tuple[int, int] = (0, 0)

    @property
    def indices(self) -> list[Index]:
        return list(itertools.product(*self.places))


def select(planes: Planes, pixels: int) -> Selection:
    height, width = planes.height, planes.width
    fewest = min(_FEWEST_PLANES, max(1, pixels // (2 * _LEAST_CROP)))
    places = _thinned(planes, min(max(pixels // (height * width), fewest), _MOST_PLANES))
    share = pixels // math.prod(map(len, places))
    longest = math.inf if planes.is_signal else _LONGEST_SIDE
    if height * width <= share and max(height, width) <= longest:
        return Selection(places)

    def overview(step: int) -> int:
        return -(-height // step) * -(-width // step)

    steps = itertools.count(max(2, math.ceil(max(height, width) / longest)))
    step = next(step for step in steps if overview(step) <= max(share // 2, 1))
    rest = max(share - overview(step), 1)
    crops = min(max(rest // (2 * _LEAST_CROP), 1), _MOST_CROPS)
    area = min(rest // crops, _LARGEST_CROP)
    rows = min(height, max(math.isqrt(area), area // width), longest)
    return Selection(places, step, crops, (int(rows), int(min(width, area // rows, longest))))


def _thinned(planes: Planes, most: int) -> tuple[tuple[int, ...], ...]:
    """Evenly spaced, and taken from the longest axis first."""
    counts = [min(length, most) for length in planes.lengths]

    def spare(axis: int) -> tuple[bool, int]:
        return counts[axis] > (_KEPT_CHANNELS if planes.is_channel[axis] else 1), counts[axis]

    while math.prod(counts) > most:
        counts[max(range(len(counts)), key=spare)] -= 1
    return tuple(
        tuple(int(place) for place in (np.arange(count) + 0.5) * length / count)
        for count, length in zip(counts, planes.lengths, strict=True)
    )
