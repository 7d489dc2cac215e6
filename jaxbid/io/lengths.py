"""The units of length and time that files use."""

from typing import Any

from jaxbid.io.optics import positive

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
