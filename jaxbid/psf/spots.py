"""The spots of a plane or a volume: finding them, their faults, and which are the images of single points."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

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


# Noise below this share of the brightest spot is rounding.
_NOISELESS = 1e-5
# The side of the blocks whose medians are the background. Smaller ones follow a galaxy, but eat the wings,
# so they span at least so many widths of a star.
_BLOCK, _BLOCK_WIDTHS = 32, 8
# Heights in standard deviations of the noise: of a peak, and of one whose shape can be measured.
_PEAK, _BRIGHT = 5, 15
# The most peaks that are looked at, the brightest first.
_MOST = 2000
# Beside its two brightest pixels, even the narrowest star's profile has this share of its height.
_LEAST_FLANKS = 0.08
# A star is at least this much wider at a tenth of its height than at half. A Gaussian has 1.8.
_LEAST_FOOT = 1.48
# From 2 to 3.5 widths away, nothing may reach this share of a spot's height. Less leaves fewer stars.
_NEIGHBOUR = 0.2
# The share of a core that must have been observed. The rest is left to the other stars.
_LEAST_SEEN = 0.9


def find_spots(values: Light, pitch: int = 1, faintest: float = 0.0) -> Field:
    """`values` are linear in light, NaN where they were not observed, and infinite where they are clipped.

    Only every `pitch`th pixel was measured, if those between are interpolated. A spot below the share
    `faintest` of the brightest is no point.
    """
    field = _found(values, pitch, faintest, _BLOCK)
    widths = [spot.widths[-2:].max() for spot in field.points]
    block = int(_BLOCK_WIDTHS * np.median(widths)) if widths else 0
    return _found(values, pitch, faintest, block) if block > 1.25 * _BLOCK else field


def _found(values: Light, pitch: int, faintest: float, block: int) -> Field:
    seen, valid = ~np.isnan(values), np.isfinite(values)
    if not valid.any() or min(values.shape[-2:]) < 5:
        return Field(np.zeros(values.shape), valid, 0.0, [])
    middle, top = float(np.median(values[valid])), float(values[valid].max())
    # Float32 would round a faint scene on a high ground, or lose one in small units.
    unit = (top - middle) or 1.0
    values = np.nan_to_num((values - middle) / unit, nan=0, posinf=1, neginf=0).astype(np.float32)
    light = np.where(seen, values - _background(values, block), 0)
    if not seen.all():
        # A hole must not pass for the edge of a star.
        around = ndimage.uniform_filter(np.stack([light, seen.astype(light.dtype)]), 3, axes=(-2, -1))
        light = np.where(seen, light, around[0] / np.maximum(around[1], 0.1))
    # Differences leave the scene out. They understate noise that resampling has smoothed, so they skip one.
    steps = np.abs(light[..., 2:] - light[..., :-2])[seen[..., 2:] & seen[..., :-2]]
    # Where most pixels count no photon, the median step is 0.
    noise = 1.05 * float(np.median(steps) or np.quantile(steps, 0.9) / 2.4) if steps.size else 0.0
    # Noise leaves no three pixels level at the top unless they are clipped.
    if noise > _NOISELESS and np.count_nonzero(valid & (values == values.max())) > 2:
        valid &= values < values.max()
    floor, rays, peaks = max(noise, _NOISELESS), [], []
    for place in _peaks(light, floor):
        (rays if _is_ray(light, place, floor, pitch) else peaks).append(place)
    spots = [Spot(place, float(light[tuple(place)]), np.ones(light.ndim), RAY) for place in rays]
    for place in rays:
        # Taken out, it spoils no star nearby.
        near = box(place, np.array([0, 1 + pitch, 1 + pitch])[-light.ndim :], light.shape)
        ground = np.median(light[near])
        is_hit = light[near] > ground + max(3 * floor, 0.05 * (light[tuple(place)] - ground))
        light[near][is_hit], valid[near][is_hit], seen[near][is_hit] = ground, False, False
    heights = [float(light[tuple(place)]) for place in peaks]
    least = max(_BRIGHT * floor, faintest * max(heights, default=0))
    kept = [place for place, height in zip(peaks, heights, strict=True) if height > floor]
    spots += [_judged(light, seen, valid, place, floor, least) for place in kept]
    return Field(light, valid, noise, sorted(without_extended(spots), key=lambda spot: -spot.height))


def _is_ray(light: Light, place: Place, noise: float, pitch: int) -> bool:
    """Whether a spot ends more abruptly than any that came through optics."""
    near = light[tuple(place[:-2])][box(place[-2:], 3 * pitch, light.shape[-2:])][::pitch, ::pitch]
    if near.shape != (7, 7) or (height := near[3, 3] - (ground := np.median(near))) < _PEAK * noise:
        return False
    pairs = [(line, 3 - (line[2] > line[4])) for line in (near[3], near[:, 3])]
    flanks = min(line[at - 1] + line[at + 2] for line, at in pairs)
    # The median of a wide star is not its ground, but then its flanks lie far above that.
    return bool(flanks - 2 * ground < _LEAST_FLANKS * height + 2 * noise and flanks < near[3, 3])


def _background(values: Light, block: int) -> Float[np.ndarray, "y x"]:
    """The same for all planes, since haze that varies with the focus belongs to the PSF."""
    edges = [np.linspace(0, n, max(1, n // block) + 1).astype(int) for n in values.shape[-2:]]
    rows, columns = ([slice(*pair) for pair in zip(each, each[1:], strict=False)] for each in edges)
    medians = np.array([[np.median(values[..., row, column]) for column in columns] for row in rows])
    down, right = (
        np.array([np.interp(np.arange(each[-1]), (each[1:] + each[:-1]) / 2, unit) for unit in np.eye(n)])
        for each, n in zip(edges, medians.shape, strict=True)
    )
    return (down.T @ medians @ right).astype(np.float32)


def _peaks(light: Light, noise: float) -> list[Place]:
    """One for each line of sight, so that the lobes above and below a bead are not taken for beads."""
    smooth = ndimage.gaussian_filter(light, 0.7, mode="nearest").reshape(-1, *light.shape[-2:])
    flat = smooth.max(axis=0)
    is_peak = (flat == ndimage.maximum_filter(flat, 5)) & (flat > _PEAK * noise / 2)
    # A clipped top is level, and is one peak.
    is_peak &= ndimage.binary_dilation(is_peak, np.array([[0, 0, 0], [0, 0, 1], [1, 1, 1]])) == 0
    found = np.argwhere(is_peak)[np.argsort(-flat[is_peak], kind="stable")[:_MOST]]
    places = [np.array([smooth[:, y, x].argmax(), y, x])[-light.ndim :] for y, x in found]
    return [place for place in places if light[tuple(place)] > _PEAK * noise]


def _judged(
    light: Light,
    seen: Bool[np.ndarray, "*frame"],
    valid: Bool[np.ndarray, "*frame"],
    place: Place,
    noise: float,
    least: float,
) -> Spot:
    height = float(light[tuple(place)])
    lines = [light[(*place[:axis], slice(None), *place[axis + 1 :])] / height for axis in range(light.ndim)]
    widths = np.array([_width(line, at, 0.5) for line, at in zip(lines, place, strict=True)])
    lateral = list(zip(lines[-2:], place[-2:], widths[-2:], strict=True))

    def fault() -> str:
        if height < least:
            return "too faint"
        if not np.isfinite(widths).all() or any(
            not w + 1 < at < len(line) - 2 - w for line, at, w in lateral
        ):
            return "at the edge"
        core = box(place, np.ceil(widths).astype(int), light.shape)
        if (seen[core] & ~valid[core]).any():
            return "saturated"
        if not seen[tuple(place)] or seen[core].mean() < _LEAST_SEEN:
            return "partly masked"
        if all(_width(line, at, 0.1) < _LEAST_FOOT * width for line, at, width in lateral):
            return "flat-topped"
        plane, centre = light[tuple(place[:-2])], place[-2:]
        near = box(centre, np.ceil(3.5 * widths[-2:]).astype(int), plane.shape)
        offsets = zip(np.ogrid[near], centre, widths[-2:], strict=True)
        distance = np.sqrt(sum(((axis - at) / width) ** 2 for axis, at, width in offsets))
        around = plane[near][(distance > 2) & (distance < 3.5)]
        return "crowded" if around.max(initial=0) > _NEIGHBOUR * height + 3 * noise else ""

    return Spot(place, height, widths, fault())


def _width(line: Float[np.ndarray, " n"], at: int | np.integer, level: float) -> float:
    """Between the points on either side where the line first falls to `level`; infinite if it never does."""
    total = 0.0
    for side in line[at:], line[at::-1]:
        if not (first := int(np.argmax(side < level))):
            return math.inf
        total += first - (level - side[first]) / (side[first - 1] - side[first])
    return float(total)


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
