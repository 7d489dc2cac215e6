"""What the readers of microscopes' files share: the order of the axes, and the calibration."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxbid.io.annotations import Shaped
from jaxbid.io.optics import positive
from jaxbid.io.picture import Picture

_ORDER = "TCZYXS"


def stack(pixels: Shaped[np.ndarray, "..."], axes: Sequence[str], bits: int = 0, **metadata: Any) -> Picture:
    """A picture in the order TCZYXS. Axes of one letter are merged, and unknown ones count as T.

    `bits` is the detector's depth.
    """
    letters = [axis if axis in tuple(_ORDER) else "T" for axis in axes]
    sizes = {
        letter: math.prod(n for axis, n in zip(letters, pixels.shape, strict=True) if axis == letter)
        for letter in _ORDER
    }
    sizes = {letter: n for letter, n in sizes.items() if n > 1 or letter in "YX"}
    notes = metadata.pop("notes", ())
    if others := [axis for axis, n in zip(axes, pixels.shape, strict=True) if n > 1 and axis not in _ORDER]:
        notes += (f"The file's further axes ({', '.join(others)}) are restored and written as time points.",)
        metadata.pop("interval", None)
    order = sorted(range(pixels.ndim), key=lambda position: _ORDER.index(letters[position]))
    pixels = pixels.transpose(order).reshape(tuple(sizes.values()))
    # Averaged or processed values may exceed the depth that the file still states.
    is_narrow = pixels.dtype.kind == "u" and 0 < bits < 8 * pixels.itemsize and pixels.max() < 2**bits
    return described(
        pixels, "".join(sizes), saturation=2**bits - 1 if is_narrow else None, notes=notes, **metadata
    )


def described(
    pixels: Any, axes: str, *, spacing: Mapping[str, Any], names: Sequence[str] = (), **metadata: Any
) -> Picture:
    """`spacing` is in micrometres, and may have sizes that are missing or of no axis."""
    channels = pixels.shape[axes.index("C")] if "C" in axes else 1
    return Picture(
        pixels,
        axes,
        colour="rgb" if "S" in axes else "grey",
        encoding=None if "S" in axes else "linear",
        spacing={
            axis: size
            for axis, given in spacing.items()
            if axis in axes.replace("Q", "Z") and (size := positive(given))
        },
        unit="µm",
        channel_names=tuple(names) if any(names) and len(names) == channels else (),
        native={"other acquisition settings": None},
        **metadata,
    )
