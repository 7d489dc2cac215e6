"""The units of length that files use."""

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


def convert_length(value: float, unit: str, to_unit: str) -> float | None:
    """`value` in another unit; None where the two cannot be compared."""
    if unit == to_unit:
        return value
    if unit in _MICROMETRES and to_unit in _MICROMETRES:
        return value * _MICROMETRES[unit] / _MICROMETRES[to_unit]
    return None
