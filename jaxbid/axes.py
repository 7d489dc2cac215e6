"""What the names of axes and of their units mean.

The letters are those of `io.Picture`: Z, Y and X are space, T is time, C counts channels, S counts the
colours of one exposure, and Q is unexplained.
"""

_NAMES = {
    "X": "x column columns col cols width lon longitude ra",
    "Y": "y row rows height lat latitude dec",
    "Z": "z depth plane planes slice slices",
    "T": "t time times timepoint frame frames",
    "C": "c ch channel channels band bands filter wavelength",
    "S": "s rgb color colors colour colours",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_LENGTHS = {
    1e-6: "pm picometer picometre",
    1e-4: "å angstrom",
    1e-3: "nm nanometer nanometre",
    1.0: "um µm μm micron micrometer micrometre",
    1e3: "mm millimeter millimetre",
    1e4: "cm centimeter centimetre",
    25400.0: "inch",
    1e6: "m meter metre",
    1e9: "km kilometer kilometre",
}
_MICROMETRES = {name: size for size, names in _LENGTHS.items() for name in names.split()}


def letter(name: object) -> str:
    return _LETTERS.get(str(name).lower(), "Q")


def micrometres(unit: str) -> float | None:
    """How many make one `unit`; None if that is no length."""
    name = unit.strip().lower()
    return _MICROMETRES.get(name.removesuffix("s") if len(name) > 3 else name)
