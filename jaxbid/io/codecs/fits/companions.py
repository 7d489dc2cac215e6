"""The extensions that give an image's errors, weights and flags, known by their customary names."""

import re
from collections.abc import Sequence
from typing import Any

from jaxbid.io.picture import Meaning

# Where a file has several that tell of the noise, the earliest here is used.
_NAMES: dict[Meaning, tuple[str, ...]] = {
    "std": ("ERR", "ERRS", "ERROR", "ERRORS", "SIGMA", "RMS", "STDDEV", "UNC", "UNCERT", "UNCERTAINTY"),
    "variance": ("VAR", "VARIANCE", "STAT"),
    "weight": ("IVAR", "INVVAR", "IVM", "WHT", "WGT", "WEIGHT", "WEIGHTS"),
    "flags": ("DQ", "FLAG", "FLAGS", "QUAL", "QUALITY", "BPM"),
    "mask": ("MASK", "MSK"),
}
# Astropy calls all three UNCERT.
_UNCERTAINTIES: dict[str, Meaning] = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}
# The Rubin pipelines name their bits in the header, and set others on every source that they detect.
_BAD_PLANES = ("BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN")
# Elsewhere a named bit marks a defect, unless its name or comment is of a source, or of a sound measurement.
_HARMLESS = r"SOURCE|DETECT(ED|ION)|OBJECT|STAR\b|FULLSAMPLE"
_CAUSED_BY_SOURCES = r"GHOST|HALO|SPIKE|SATUR|BLEED|PERSIST|TRAIL|CROSS.?TALK|COSMIC"


def meaning(unit: Any) -> Meaning | None:
    """`CHIP1.ERR` and `SCI_ERR` count as `ERR`."""
    name = re.split(r"[._ -]", unit.name.upper().replace("INV_VAR", "IVAR"))[-1]
    found: Meaning | None = next((meaning for meaning, names in _NAMES.items() if name in names), None)
    if found == "mask" and _named_bits(unit):
        return "flags"
    return found and _UNCERTAINTIES.get(unit.header.get("UTYPE"), found)


def bad_bits(unit: Any, primary: Any) -> int | None:
    """The flags that make a pixel useless, where some only inform."""
    if "MP_BAD" in unit.header:
        return sum(1 << int(unit.header[key]) for name in _BAD_PLANES if (key := f"MP_{name}") in unit.header)
    # Its pipeline sums up the others in DO_NOT_USE.
    if str(primary.header.get("TELESCOP", "")).upper() == "JWST":
        return 1
    harmless = {
        bit
        for bit, words in _named_bits(unit).items()
        if re.search(_HARMLESS, words) and not re.search(_CAUSED_BY_SOURCES, words)
    }
    return ~sum(1 << bit for bit in harmless) if harmless else None


def _named_bits(unit: Any) -> dict[int, str]:
    """From cards such as `MP_SOURCE = 21`, `BIT01 = 1 / meaning` and `MBIT_1 = 'meaning'`."""
    named = {}
    for key in filter(re.compile(r"MP_.+|[A-Z_]*BIT_?\d+", re.IGNORECASE).fullmatch, unit.header):
        value, number = unit.header[key], re.search(r"BIT_?(\d+)$", key.upper())
        bit = int(number[1]) if number else value
        if isinstance(bit, int) and 0 <= bit < 63:
            # A name says enough, and the comment on a defect may well speak of sources.
            named[bit] = (f"{value} {unit.header.comments[key]}" if number else key).upper()
    return named


def of(image: Any, images: Sequence[Any]) -> list[Any]:
    """Those of a file's `images` that belong to `image`: at most one for the noise, and any for flags."""
    if meaning(image):
        return []
    alike = [unit for unit in images if unit.shape == image.shape]
    if len({unit.ver for unit in alike if not meaning(unit)}) > 1:
        alike = [unit for unit in alike if unit.ver == image.ver]
    sciences, found = [unit for unit in alike if not meaning(unit)], {}
    for kind in _NAMES:
        candidates = [unit for unit in alike if meaning(unit) == kind]
        if len(candidates) == len(sciences):
            found[kind] = candidates[sciences.index(image)]
        elif own := [unit for unit in candidates if _owner(unit, alike, sciences) is image]:
            found[kind] = own[0]
    noise = [found[kind] for kind in ("std", "variance", "weight") if kind in found]
    return noise[:1] + [found[kind] for kind in ("flags", "mask") if kind in found]


def _owner(unit: Any, alike: list[Any], sciences: list[Any]) -> Any:
    """The nearest image before it."""
    return next((each for each in alike[alike.index(unit) :: -1] if each in sciences), sciences[0])
