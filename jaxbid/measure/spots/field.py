"""The spots of a frame, and which of them are the images of single points."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

Light = Float[np.ndarray, "*frame"]
Place = Int[np.ndarray, " axes"]

RAY = "as sharp as a cosmic ray"
NARROW = "narrower than the others"
EXTENDED = "extended"

# Widths that differ by less than this share are those of one PSF. More lets small galaxies in.
_SAME_WIDTH = 0.12
# The narrowest group of spots are the points if it has this share of the members of the largest.
_GROUP_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Spot:
    """`widths` are at half its height. `fault` says why it is of no use, or is empty."""

    place: Place
    height: float
    widths: Float[np.ndarray, " axes"]
    fault: str


@dataclass(frozen=True, eq=False)
class Field:
    """`light` is without its background, and in units of about its peak. The brightest spots come first."""

    light: Light
    valid: Bool[np.ndarray, "*frame"]
    noise: float
    spots: list[Spot]

    @property
    def points(self) -> list[Spot]:
        return [spot for spot in self.spots if not spot.fault]

    def pardoned(self, faults: dict[str, str], width: Callable[[Spot], float] | None = None) -> "Field":
        """With these faults replaced, and the points chosen again, against the `width` at their places."""
        spots = [replace(spot, fault=faults.get(spot.fault, spot.fault)) for spot in self.spots]
        return replace(self, spots=without_extended(spots, width))

    def regrouped(self) -> "Field":
        """With the next wider group of spots as the points, if it is far larger than theirs."""
        wider = self.pardoned({"": NARROW, EXTENDED: ""})
        return wider if len(wider.points) > 2 * len(self.points) else self

    def census(self) -> str:
        """Why the other spots are of no use."""
        counts = Counter(spot.fault for spot in self.spots if spot.fault)
        return ", ".join(f"{count} {fault}" for fault, count in counts.most_common())


def box(place: Place, reach: Place | int, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """What lies within `reach` of `place` and within the frame."""
    starts, stops = np.maximum(place - reach, 0), np.minimum(place + reach + 1, shape)
    return tuple(map(slice, starts, stops))


def without_extended(spots: list[Spot], width: Callable[[Spot], float] | None = None) -> list[Spot]:
    """Nothing is narrower than a point, and all points are alike; galaxies, clumps and blends are neither."""
    good = [spot for spot in spots if not spot.fault]
    if not good:
        return spots
    widths = np.array([spot.widths[-2:] for spot in good])
    sizes = np.log(widths).mean(axis=1)
    # Where a narrow spot falls within its pixel changes how wide it looks.
    tolerance = _SAME_WIDTH + 0.3 / np.exp(2 * sizes)
    sizes -= np.log([width(spot) for spot in good]) if width else 0
    is_alike = np.abs(sizes - sizes[:, None]) < tolerance[:, None]
    members = is_alike.sum(axis=1)
    is_group = members >= max(min(3, members.max()), _GROUP_SHARE * members.max())
    narrowest = np.where(is_group, sizes, np.inf).argmin()
    centre = np.where(is_alike[narrowest], members, 0).argmax()
    faults = {
        spot: EXTENDED if size > sizes[centre] else NARROW
        for spot, size, is_point in zip(good, sizes, is_alike[centre], strict=True)
        if not is_point
    }
    return [replace(spot, fault=faults.get(spot, spot.fault)) for spot in spots]
