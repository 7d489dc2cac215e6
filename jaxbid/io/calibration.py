"""What files say of their microscope: optics, units of length and time, and the axes of a stack."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Shaped

from jaxbid.io.picture import Picture

_IMMERSION_INDICES = {"air": 1.0, "dry": 1.0, "water": 1.333, "silicon": 1.406, "glyc": 1.47, "oil": 1.515}

_MICROMETRES = {
    "pm": 1e-6,
    "Å": 1e-4,
    "nm": 1e-3,
    "um": 1.0,
    "µm": 1.0,
    "μm": 1.0,
    "micron": 1.0,
    "microns": 1.0,
    "mm": 1e3,
    "cm": 1e4,
    "inch": 25400.0,
    "m": 1e6,
}
_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanosecond",
        1e-6: "us µs μs usec microsecond",
        1e-3: "ms msec millisecond",
        1.0: "s sec second",
        60.0: "min minute",
        3600.0: "h hr hour",
        86400.0: "d day",
    }.items()
    for name in names.split()
}

_ORDER = "TCZYXS"


def positive(value: Any, factor: float = 1.0) -> float | None:
    """A number times `factor`. Files write 0, -1 or nothing for what they do not know."""
    try:
        number = float(value) * factor
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def per_channel(values: Iterable[Any]) -> tuple[float | None, ...]:
    """Empty if none is known."""
    numbers = tuple(positive(value) for value in values)
    return numbers if any(numbers) else ()


def index_of(immersion: str | None) -> float | None:
    """The usual refractive index of a medium."""
    name = (immersion or "").lower()
    return next((index for start, index in _IMMERSION_INDICES.items() if name.startswith(start)), None)


def airy_unit(emission: float | None, aperture: float | None) -> float | None:
    """In micrometres of the sample, for a wavelength in nanometres."""
    return 1.22e-3 * emission / aperture if emission and aperture else None


def in_airy_units(diameter: float | None, unit: float | None, magnification: float | None) -> float | None:
    """`magnification` is all that lies between the sample and the pinhole."""
    return diameter / unit / magnification if diameter and unit and magnification else None


def mode_of(modes: Sequence[str]) -> Literal["widefield", "confocal"] | None:
    """From the channels' acquisition modes, as OME and Zeiss name them."""
    if any("Confocal" in mode or "SpinningDis" in mode for mode in modes):
        return "confocal"
    return "widefield" if "WideField" in modes else None


def convert_length(value: float, unit: str, to_unit: str) -> float | None:
    """`value` in another unit; None where the two cannot be compared."""
    if unit == to_unit:
        return value
    if unit in _MICROMETRES and to_unit in _MICROMETRES:
        return value * _MICROMETRES[unit] / _MICROMETRES[to_unit]
    return None


def in_seconds(value: Any, unit: str) -> float | None:
    """None unless it is a positive number in a known unit, which may be a plural."""
    return positive(value, _SECONDS.get(unit) or _SECONDS.get(unit.lower().removesuffix("s"), 0.0))


def ordered_stack(
    pixels: Shaped[np.ndarray, "..."], axes: Sequence[str], bits: int = 0, **metadata: Any
) -> Picture:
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
    return calibrated(
        pixels, "".join(sizes), saturation=2**bits - 1 if is_narrow else None, notes=notes, **metadata
    )


def calibrated(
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
