"""The PSF from the stars of a frame, or from a file that holds a whole field of beads."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxbid import io
from jaxbid.annotations import Window
from jaxbid.io.errors import Refusal
from jaxbid.io.spelling import option
from jaxbid.measure.kernels import trimmed
from jaxbid.psf.grids import described

if TYPE_CHECKING:
    from jaxbid.psf.spots import Field

_Reader = Callable[[Window], Shaped[np.ndarray, "..."]]

# Fewer spots cannot show, by being alike, that they are stars; a few more leave a doubt.
_LEAST_STARS, _FEW_STARS = 3, 5
# The samples of a large frame that are searched at once. More find more stars, and take more memory.
_REGION = 2**22
# To see whether its stars differ, a large frame is sampled in so many windows of this side along each axis.
_WINDOWS, _WINDOW = 6, 384


@dataclass(frozen=True)
class Stars:
    """Stands for the PSFs that are yet to be measured."""


def measured(
    read: Callable[[Window], Float[np.ndarray, "..."]],
    sites: Callable[[Window], Bool[np.ndarray, "..."]] | None,
    frame: tuple[int, ...],
    where: str,
) -> tuple[Float[np.ndarray, "..."] | io.PSFGrid, list[str]]:
    """`read` gives a region in linear light, NaN where it was not observed, and infinite where clipped.

    `sites` gives the pixels of a colour mosaic that were measured. The others would widen the PSF.
    """
    from jaxbid.psf.spots import find_spots
    from jaxbid.psf.stamps import average, varied

    @functools.lru_cache(maxsize=1)
    def searched(*spans: tuple[range, ...]) -> "Field":
        field = find_spots(_joined(read, spans), pitch=2 if sites else 1)
        return replace(field, valid=field.valid & _joined(sites, spans)) if sites else field

    if len(frame) < 2:
        raise ValueError("Stars need an image or a volume, not a signal.")
    spans = [*map(_spread, frame)]
    if len(frame) == 2 and (grid := varied(searched(*spans), tuple(map(np.concatenate, spans)))):
        note = (
            f"The stars{where} differ over the frame, from {grid.widths[0]:.1f} to {grid.widths[1]:.1f} "
            f"pixels wide at half height, so {grid.spots} of them gave {described(grid.psfs.shape[:2])}."
        )
        return io.PSFGrid(trimmed(grid.psfs), grid.centres), [note]
    most, census = -1, ""
    for region in regions(frame):
        field = searched(*((range(n)[part],) for n, part in zip(frame, region, strict=True)))
        mean = average(field) if len(field.points) >= _LEAST_STARS else None
        if (mean is None or mean.spots < _LEAST_STARS) and (wider := field.regrouped()) is not field:
            # A few narrow spots of many shapes were cosmic rays.
            mean = average(wider)
        if mean is not None and mean.spots >= _LEAST_STARS:
            widths = " x ".join(f"{width:.1f}" for width in mean.widths)
            note = f"The PSF{where} is the mean of {mean.spots} stars, {widths} pixels wide at half height."
            warning = " So few may be galaxies that look alike, so check it." * (mean.spots < _FEW_STARS)
            return trimmed(mean.psf), [note + warning]
        if len(field.points) > most:
            most, census = len(field.points), field.census()
    found = f"{most} that differ in shape" if most >= _LEAST_STARS else most
    raise ValueError(
        f"A PSF from stars needs {_LEAST_STARS} that are alike, unsaturated and isolated, "
        f"but the image{where} has {found}{f' (passed over: {census})' if census else ''}; "
        f"give {option('psf')} a file or a shape."
    )


def _spread(length: int) -> tuple[range, ...]:
    """From border to border."""
    if length <= _WINDOWS * _WINDOW:
        return (range(length),)
    # Even starts keep the pattern of a colour mosaic.
    starts = np.linspace(0, (length - _WINDOW) // 2, _WINDOWS).astype(int) * 2
    return tuple(range(start, start + _WINDOW) for start in starts)


def _joined(
    read: _Reader, spans: tuple[tuple[range, ...], ...], window: Window = ()
) -> Shaped[np.ndarray, "..."]:
    """The windows that these spans make along each axis, as one array."""
    if len(window) == len(spans):
        return read(window)
    parts = [_joined(read, spans, (*window, slice(span.start, span.stop))) for span in spans[len(window)]]
    return np.concatenate(parts, axis=len(window))


def regions(frame: tuple[int, ...]) -> Iterator[Window]:
    """The whole of a small frame. Of a large one the middle, and then up to eight others."""
    area = _REGION // math.prod(frame[:-2])
    rows = min(frame[-2], max(math.isqrt(area), area // frame[-1]))
    sides = rows, min(frame[-1], area // rows)
    spare = [n - side for n, side in zip(frame[-2:], sides, strict=True)]
    starts = [[n // 2, 0, n] if n > side // 2 else [n // 2] for n, side in zip(spare, sides, strict=True)]
    for corner in itertools.product(*starts):
        lateral = (slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        yield (*map(slice, frame[:-2]), *lateral)


if TYPE_CHECKING:
    from jaxbid.psf.spots import Field

# A smaller frame cannot hold two beads apart.
_LEAST_SIDE = 20
# Another bead lies this many widths away, and has this share of the height. Nearer or fainter spots are
# lobes and ghosts of the one PSF.
_APART, _COMPARABLE = 4, 0.1
# A clump may outshine the beads, but what is below this share of it is the grain in the wings of a PSF.
_FAINTEST = 0.05
# Between beads the light falls below this share of their height, within a patch of this many widths.
_DARK, _WIDEST = 0.04, 7
# So many small patches are beads, whatever else lies among them.
_MANY = 4


def _has_noise(values: Float[np.ndarray, "..."]) -> bool:
    """Whether the dim half is rough, as a camera's background is. White noise turns at 2 samples in 3."""
    steps = np.diff(values)
    is_dim = values[..., 1:-1] <= np.median(values)
    return bool(np.mean((steps[..., 1:] * steps[..., :-1] < 0)[is_dim]) > 0.3)


def averaged_beads(
    values: Float[np.ndarray, "..."], clip_level: float | None
) -> tuple[Float[np.ndarray, "..."], str] | None:
    """The mean of the beads, and a note. None if `values` are one PSF."""
    if values.ndim < 2 or min(values.shape[-2:]) < _LEAST_SIDE:
        return None
    from jaxbid.psf.spots import find_spots
    from jaxbid.psf.stamps import average

    field = find_spots(np.where(values >= (clip_level or np.inf), np.inf, values), faintest=_FAINTEST)
    # A computed kernel may well have an echo.
    if (count := _count_beads(field)) < (2 if values.ndim == 3 or _has_noise(values) else 3):
        return None
    mean = average(field)
    if values.ndim == 2 and count < _MANY and (mean is None or mean.spots < 2):
        return None  # The knots of a faint trail.
    if mean is None:
        # Neighbours are subtracted, so crowded beads will do if they agree.
        mean = average(field.pardoned({"crowded": ""}))
        mean = mean if mean is not None and mean.spots > 1 else None
    if mean is None:
        raise Refusal(
            f"holds several spots, but no clean beads that agree ({field.census() or 'all differ'}); "
            f"crop it to one bead, or pass {option('raw_psf')} if it is one PSF"
        )
    return mean.psf, (
        f"The PSF file holds a field of beads, {mean.spots} of which gave the PSF; "
        f"{option('raw_psf')} takes it as one PSF."
    )


def _count_beads(field: "Field") -> int:
    """The patches of light that lie apart, if they are small; a trail or a speckle pattern has none."""
    from scipy import ndimage

    from jaxbid.psf.spots import EXTENDED

    whole = [spot for spot in field.spots if spot.fault in ("", "saturated", EXTENDED)]
    # No trail has depth, so in a volume any patches that lie apart are beads, however crowded.
    is_volume = field.light.ndim == 3
    whole += [spot for spot in field.spots if is_volume and spot.fault == "crowded"]
    if not whole:
        return 0
    first, shape = (field.points or whole)[0], field.light.shape[-2:]
    alike = [spot for spot in whole if spot.height > 2 * _COMPARABLE * first.height]
    far = sum(np.hypot(*((spot.place - first.place) / first.widths)[-2:]) > _APART for spot in alike)
    if is_volume and field.points and far:
        return 1 + int(far)  # Their patches may touch.
    flat = ndimage.uniform_filter(field.light.reshape(-1, *shape), 3, axes=(1, 2)).max(axis=0)
    labels, height = np.zeros(shape, int), flat[tuple(first.place[-2:])]
    ndimage.label(flat > max(_DARK * height, 2 * field.noise), np.ones((3, 3)), output=labels)
    patches = [
        patch
        for label, patch in enumerate(ndimage.find_objects(labels), start=1)
        if flat[patch].max() >= _COMPARABLE * height and np.sum(labels[patch] == label) > 9
    ]
    widest = np.inf if is_volume else _WIDEST
    small = [patch for patch in patches if max(flat[patch].shape / first.widths[-2:]) < widest]
    if not small or len(small) < min(len(patches), _MANY):
        return 0
    middles = np.array([[(part.start + part.stop) / 2 for part in patch] for patch in small])
    return len(small) if np.hypot(*(np.ptp(middles, axis=0) / first.widths[-2:])) > _APART else 1
