"""What files say about their microscope, in the many ways that they say it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal

_IMMERSION_INDICES = {"air": 1.0, "dry": 1.0, "water": 1.333, "silicon": 1.406, "glyc": 1.47, "oil": 1.515}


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
