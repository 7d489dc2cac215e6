"""The size of a pixel, from a `DataArray`'s coordinates."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxbid.restore.labelled.dimensions import Names
from jaxbid.restore.labelled.names import micrometres

# A sample may lie this many steps from its place on an even grid, as a microscope's stage puts it.
_JITTER = 0.25


class Step(NamedTuple):
    """From one sample to the next; negative if the coordinate descends. Lengths are in micrometres."""

    size: float
    unit: str
    is_even: bool
    # Whether the coordinate only counts the pixels.
    is_index: bool


def step(array: Any, name: Hashable) -> Step | None:
    if name not in array.coords or array.sizes[name] < 2:
        return None
    values, unit = array.coords[name].values, str(array.coords[name].attrs.get("units", ""))
    if values.dtype.kind in "mM":
        values, unit = (values - values[0]) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "iuf":
        return None
    places = values.astype(float)
    size = float(places[-1] - places[0]) / (len(places) - 1)
    rounding = np.spacing(np.abs(values).max()) if values.dtype.kind == "f" else 0
    error = np.abs(places - np.linspace(places[0], places[-1], len(places))).max()
    is_even = bool(size and error <= _JITTER * abs(size) + rounding)
    if length := micrometres(unit):
        size, unit = size * length, "µm"
    return Step(size, unit, is_even, values.dtype.kind in "iu" and abs(size) == 1 and not unit)


def spacing(image: Any, names: Names) -> tuple[tuple[float, ...] | None, tuple[str, ...]]:
    """The size of a voxel along `names`, if the coordinates give it, and a note if they only partly do."""
    steps = {name: step(image, name) for name in names if image.sizes[name] > 1}
    known = {name: each for name, each in steps.items() if each}
    for name, each in known.items():
        if not each.is_even:
            raise ValueError(
                f"The coordinates of {name!r} are not evenly spaced, so one PSF cannot hold along it; "
                "interpolate the image onto even ones, or give spacing to take them as even."
            )
    if len(steps) < 2 or all(each.is_index for each in known.values()):
        return None, ()
    if len(known) < len(steps) or len({each.unit for each in known.values()}) > 1:
        note = (
            f"The coordinates do not give {', '.join(map(repr, steps))} in one unit, so a step was taken "
            "to be as long along each; spacing says otherwise."
        )
        return None, (note,)
    sizes = {name: abs(each.size) for name, each in known.items()}
    return tuple(sizes.get(name, min(sizes.values())) for name in names), ()
