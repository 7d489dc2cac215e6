"""`stars`: the PSF of a frame from its own stars."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxbid.io.annotations import Bool, Float
from jaxbid.io.psf.cleaning import trimmed
from jaxbid.io.spelling import option

Window = tuple[slice, ...]

# Fewer spots cannot show, by being alike, that they are stars; a few more leave a doubt.
_LEAST_STARS, _FEW_STARS = 3, 5
# The samples of a large frame that are searched at once. More find more stars, and take more memory.
_REGION = 2**22


@dataclass(frozen=True)
class Stars:
    """Stands for the PSFs that are yet to be measured."""


def measured(
    read: Callable[[Window], Float[np.ndarray, "..."]],
    sites: Callable[[Window], Bool[np.ndarray, "..."]] | None,
    frame: tuple[int, ...],
    where: str,
) -> tuple[Float[np.ndarray, "..."], list[str]]:
    """`read` gives a region in linear light, NaN where it was not observed, and infinite where clipped.

    `sites` gives the pixels of a colour mosaic that were measured. The others would widen the PSF.
    """
    from jaxbid.measure.spots.averaging import average
    from jaxbid.measure.spots.finding import find_spots

    if len(frame) < 2:
        raise ValueError("Stars need an image or a volume, not a signal.")
    most, census = -1, ""
    for region in regions(frame):
        field = find_spots(read(region), pitch=2 if sites else 1)
        field = replace(field, valid=field.valid & sites(region)) if sites else field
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


def regions(frame: tuple[int, ...], most: int = _REGION) -> Iterator[Window]:
    """The whole of a small frame. Of a large one the middle, and then up to eight others."""
    area = most // math.prod(frame[:-2])
    rows = min(frame[-2], max(math.isqrt(area), area // frame[-1]))
    sides = rows, min(frame[-1], area // rows)
    spare = [n - side for n, side in zip(frame[-2:], sides, strict=True)]
    starts = [[n // 2, 0, n] if n > side // 2 else [n // 2] for n, side in zip(spare, sides, strict=True)]
    for corner in itertools.product(*starts):
        lateral = (slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        yield (*map(slice, frame[:-2]), *lateral)
