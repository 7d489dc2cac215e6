"""What the names of axes and of their units mean.

The letters are those of `io.Picture`: Z, Y and X are space, T is time, C counts channels, S counts the
colours of one exposure, and Q is unexplained.
"""

from jaxbid.io.calibration import convert_length

_NAMES = {
    "X": "x column columns col cols width lon longitude ra",
    "Y": "y row rows height lat latitude dec",
    "Z": "z depth plane planes slice slices",
    "T": "t time times timepoint frame frames",
    "C": "c ch channel channels band bands filter wavelength",
    "S": "s rgb color colors colour colours",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c", "": ""}
_SYMBOLS = {"angstrom": "Å"} | {
    prefix + metre: f"{symbol}m" for prefix, symbol in _PREFIXES.items() for metre in ("meter", "metre")
}


def letter(name: object) -> str:
    return _LETTERS.get(str(name).lower(), "Q")


def micrometres(unit: str) -> float | None:
    """How many make one `unit`, which may be spelled out; None if that is no length."""
    return convert_length(1.0, _SYMBOLS.get(unit.lower().removesuffix("s"), unit), "µm")
