"""`stars`: the PSF of a frame from its own stars."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxbid import io
from jaxbid.files.preparing.kernels.placing import described
from jaxbid.io.annotations import Bool, Float, Shaped
from jaxbid.io.lazy import Window
from jaxbid.io.psf.cleaning import trimmed
from jaxbid.io.spelling import option

if TYPE_CHECKING:
    from jaxbid.measure.spots.field import Field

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
    from jaxbid.measure.spots.averaging import average
    from jaxbid.measure.spots.finding import find_spots
    from jaxbid.measure.spots.varying import varied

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
            doubt = " So few may be galaxies that look alike, so check it." * (mean.spots < _FEW_STARS)
            return trimmed(mean.psf), [note + doubt]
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
