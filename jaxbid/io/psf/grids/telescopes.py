"""The grids of STPSF, of the standard libraries of Hubble and Webb, and of PSFEx."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbid.io.annotations import Float, Real
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_header
from jaxbid.io.psf.grids.grid import Chips
from jaxbid.io.psf.resampling import with_odd_sides
from jaxbid.measure.psf_grid import Centres

# The standard libraries do not state it.
_STANDARD_OVERSAMPLING = 4
# By the cells of a standard library. The first row of chips is the lowest.
_TWO_CHIPS = Chips("CCDCHIP", (("2",), ("1",)), 2048)
_CHIPS = {
    (10, 9): _TWO_CHIPS,
    (8, 7): _TWO_CHIPS,
    (6, 6): Chips("DETECTOR", (("3", "4"), ("2", "1")), 800),
    (10, 20): Chips(
        "DETECTOR", (("NRCA1", "NRCA3", "NRCB4", "NRCB2"), ("NRCA2", "NRCA4", "NRCB3", "NRCB1")), 2048
    ),
}
# From this version on, STPSF stores its planes row by row, but still lists their positions column by column.
_SORTS_PLANES = (1, 3)
# A curved polynomial is taken at so many places along each axis.
_POLYNOMIAL_CELLS = 9


class Library(NamedTuple):
    """Effective PSFs: each sample is the light on a whole pixel, and the origin is in the middle."""

    kind: str
    psfs: Float[np.ndarray, "rows columns y x"]
    centres: Centres
    oversampling: float
    chips: Chips | None = None
    is_on_detector: bool = True


def read_library(path: Path, extension: str | None) -> Library | None:
    """None for any other FITS file."""
    from astropy.io import fits

    # Some of the standard libraries do not end their header as they should.
    with fits.open(path, memmap=False, ignore_missing_end=True) as file:
        units: list[Any] = list(file)
        if extension is not None:
            units = [unit for at, unit in enumerate(units) if extension.upper() in (unit.name, str(at))]
        if models := [unit for unit in units if unit.name == "PSF_DATA" and not unit.is_image]:
            if len(models) > 1:
                raise Refusal(f"holds the PSFs of {len(models)} chips; name one, as in {path.name}[1]")
            return _psfex(models[0].header, models[0].data["PSF_MASK"][0])
        for unit in units:
            reader = _stpsf if "DET_YX0" in unit.header else _standard if "NXPSFS" in unit.header else None
            if reader and unit.is_image and len(unit.shape) in (2, 3):
                check_header(unit.shape, np.dtype(float))
                return reader(unit.header, unit.data.reshape(-1, *unit.shape[-2:]).astype(float))
    return None


def _stpsf(header: Any, planes: Float[np.ndarray, "planes y x"]) -> Library:
    _check_count(len(header["DET_YX*"]), planes)
    places = np.array([header[f"DET_YX{at}"].strip("()[] ").split(",") for at in range(len(planes))], float)
    rows, columns = map(np.unique, places.T)
    if not len(rows) * len(columns) == len(np.unique(places, axis=0)) == len(places):
        raise Refusal("has PSFs whose positions (DET_YX) do not make whole rows and columns")
    version = tuple(map(int, re.findall(r"\d+", str(header.get("VERSION", "")))[:2]))
    if version < _SORTS_PLANES or "DATAVERS" not in header:
        planes = planes[np.lexsort(places.T[::-1])]
    # OVERSAMP may be that of the computation, and DET_SAMP may be left from before the planes were binned.
    factor = header.get("OVERSAMP", 1)
    factor = factor if factor == 1 else header.get("DET_SAMP", factor)
    psfs = planes.reshape(len(rows), len(columns), *planes.shape[1:])
    return Library("an STPSF grid", psfs, (rows, columns), float(factor))


def _standard(header: Any, planes: Float[np.ndarray, "planes y x"]) -> Library:
    cells = header["NYPSFS"], header["NXPSFS"]
    _check_count(cells[0] * cells[1], planes)
    # A card holds one position or five, and 9999 fills those that are not needed.
    listed = (" ".join(map(str, header[key].values())).split() for key in ("JPSFY*", "IPSFX*"))
    centres = tuple(np.array(each[:n], float) - 1 for each, n in zip(listed, cells, strict=True))
    if tuple(map(len, centres)) != cells:
        raise Refusal("lacks some of the positions of its PSFs (IPSFX, JPSFY)")
    chips = _CHIPS.get(cells)
    if chips and abs(centres[0][cells[0] // 2 - 1] - chips.side) > 2:
        chips = None  # One detector that happens to have as many.
    psfs = planes.reshape(*cells, *planes.shape[1:])
    return Library(
        "a standard PSF library", psfs, centres, header.get("OVERSAMP", _STANDARD_OVERSAMPLING), chips
    )


def _check_count(positions: int, planes: Float[np.ndarray, "planes y x"]) -> None:
    if positions != len(planes):
        raise Refusal(f"has {len(planes)} PSFs, but its header gives {positions} positions")


def _psfex(header: Any, basis: Real[np.ndarray, "..."]) -> Library:
    """A polynomial of the position, whose terms run 1, x, x², y, xy, y², over the range of its stars."""
    names = [header[f"POLNAME{n + 1}"] for n in range(header["POLNAXIS"])]
    if names and not (re.fullmatch(r"X\w*_IMAGE Y\w*_IMAGE", " ".join(names)) and header["POLNGRP"] == 1):
        raise Refusal(
            f"is a PSFEx model that varies with {', '.join(names)}; "
            "only X_IMAGE and Y_IMAGE, in one group, can be used"
        )
    degree = header["POLDEG1"] if names else 0
    basis = basis.reshape(-1, header["PSFAXIS2"], header["PSFAXIS1"]).astype(float)
    if len(basis) != (degree + 1) * (degree + 2) // 2:
        raise Refusal(f"is a PSFEx model of degree {degree}, which cannot have {len(basis)} terms")
    steps = np.linspace(-0.5, 0.5, degree + 1 if degree < 2 else _POLYNOMIAL_CELLS)
    terms = [np.outer(steps**y, steps**x) for y in range(degree + 1) for x in range(degree + 1 - y)]
    centres = tuple(header.get(f"POLZERO{n}", 1) - 1 + header.get(f"POLSCAL{n}", 0) * steps for n in (2, 1))
    psfs = np.tensordot(terms, with_odd_sides(basis), (0, 0))
    return Library("a PSFEx model", psfs, centres, 1 / header["PSF_SAMP"], is_on_detector=False)
