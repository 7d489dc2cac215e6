"""Writing PSFs, and grids of them in files: our own, and those of STPSF, PSFEx, Hubble and Webb.

Our own can be in any format that a PSF can be saved in. A line of text says where its PSFs belong:

    PSF grid axes=CYX shape=2x3x3x15x15 Y=31.5/95.5/159.5 X=31.5/95.5/159.5

The shape is that of any leading axes, of the cells and of a PSF. The line has no commas or quotes, so that
it survives a spreadsheet.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxbid.io import formats
from jaxbid.io.codecs import keywords
from jaxbid.io.codecs.keywords import stated
from jaxbid.io.errors import MAX_AXES, FileError, Refusal, check_header, describe_shape
from jaxbid.io.picture import Picture
from jaxbid.io.writing import check_storable, write_image
from jaxbid.measure.psf_grid import Centres, PSFGrid

_TABLE_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_KEYWORD = "PSFGRID"
_LINE = re.compile(r"PSF grid\W+axes=(\w+)\W+shape=([\dx]+)((?:\W+[ZYX]=[-+./\de]+)+)")
_XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmp:Label="{}"/>'
    "</rdf:RDF></x:xmpmeta>"
)
# Equal cells cannot reach the border, so more of them stand in for a grid that does.
_FINER = 2

# The standard libraries do not state it.
_STANDARD_OVERSAMPLING = 4

# From this version on, STPSF stores its planes row by row, but still lists their positions column by column.
_SORTS_PLANES = (1, 3)
# A curved polynomial is taken at so many places along each axis.
_POLYNOMIAL_CELLS = 9


class Chips(NamedTuple):
    """Detectors that share a file, in rows of the values that `keyword` has in their images' headers."""

    keyword: str
    names: tuple[tuple[str, ...], ...]
    side: int


@dataclass(frozen=True, eq=False)
class GridFile:
    """The axes of `psfs` are a Q for each axis of the cells, and then those of a PSF."""

    psfs: Picture
    # None for the centres of equal cells of any frame.
    centres: Centres | None = None
    # Whether the centres are on a detector, of which an image may be a part.
    is_on_detector: bool = False
    chips: Chips | None = None


def equal_cells(cells: Sequence[int], frame: Sequence[int]) -> Centres:
    return tuple((np.arange(count) + 0.5) * n / count - 0.5 for count, n in zip(cells, frame, strict=True))


def grid_axes(ndim: int) -> str:
    return "ZYX"[-(ndim // 2) :].rjust(ndim, "Q")


def each_scaled(psfs: Float[np.ndarray, "*grid"]) -> Float[np.ndarray, "*grid"]:
    """Every PSF with a sum of 1."""
    return psfs / psfs.sum(axis=tuple(range(psfs.ndim // 2, psfs.ndim)), keepdims=True)


def with_odd_sides(psf: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Padded along Y and X, so that the origin is also the middle."""
    return np.pad(psf, [(0, int(axis >= psf.ndim - 2 and n % 2 == 0)) for axis, n in enumerate(psf.shape)])


def side_by_side(psfs: Float[np.ndarray, "rows columns y x"]) -> Float[np.ndarray, "height width"]:
    return psfs.swapaxes(1, 2).reshape(len(psfs) * psfs.shape[2], -1)


def sheet(psfs: Float[np.ndarray, "frames height width"]) -> Float[np.ndarray, "rows columns"]:
    """The PSFs of a burst's frames in reading order, in a near square. Each is scaled to its peak."""
    columns = math.ceil(math.sqrt(len(psfs)))
    peaks = psfs.max(axis=(1, 2), keepdims=True)
    cells = np.pad(psfs / np.where(peaks > 0, peaks, 1), [(0, -len(psfs) % columns), (0, 0), (0, 0)])
    return side_by_side(cells.reshape(-1, columns, *psfs.shape[1:]))


@dataclass(frozen=True, eq=False)
class GridStack:
    """The grids of an image's channels or time points, whose axes `leading` names, at common centres."""

    psfs: Float[np.ndarray, "..."]
    leading: str
    centres: Centres
    frame: tuple[int, ...]

    @property
    def first(self) -> PSFGrid:
        return PSFGrid(self.psfs[(0,) * len(self.leading)], self.centres)

    @property
    def axes(self) -> str:
        return self.leading + "ZYX"[-len(self.centres) :]

    @property
    def line(self) -> str:
        pairs = zip(self.axes[len(self.leading) :], self.centres, strict=True)
        places = " ".join(f"{axis}={'/'.join(map(repr, centres.tolist()))}" for axis, centres in pairs)
        return f"PSF grid axes={self.axes} shape={describe_shape(self.psfs.shape)} {places}"


def check_psf_name(path: Path, psf: Picture | None = None) -> None:
    """Refuse a name under which a PSF with the axes of `psf` cannot be saved."""
    if path.suffix.lower() not in _TABLE_DELIMITERS:
        check_storable(path, _as_row(psf) if psf else None)
    elif psf is not None and psf.pixels.ndim > 2:
        raise FileError(f"{path} can hold one flat PSF, not axes {psf.axes}; use .tif, .fits or .npy.")


def write_psf(stream: BinaryIO, path: Path, psf: Picture) -> None:
    """Exact values where the format has floats; otherwise scaled so that the peak is white."""
    check_psf_name(path, psf)
    if delimiter := _TABLE_DELIMITERS.get(path.suffix.lower()):
        comment = psf.native.get("comment", "")
        np.savetxt(stream, np.atleast_2d(psf.pixels), fmt="%.8e", delimiter=delimiter, header=comment)
        return
    format = formats.for_output(path)
    if "float32" in format.dtypes:
        write_image(stream, path, psf, psf.pixels, as_float=True)
        return
    psf, dtype = _as_row(psf), np.dtype(format.dtypes[-1])
    levels = np.rint(np.maximum(psf.pixels, 0) / psf.pixels.max() * np.iinfo(dtype).max)
    write_image(stream, path, replace(psf, pixels=levels.astype(dtype)), levels)


def write_grids(stream: BinaryIO, path: Path, grids: GridStack) -> list[str]:
    """Returns a sentence for each thing that the format cannot hold."""
    is_table = path.suffix.lower() in _TABLE_DELIMITERS
    picture, notes = (_as_table(grids), []) if is_table else _as_picture(grids, path)
    write_psf(stream, path, picture)
    return notes


def _as_row(psf: Picture) -> Picture:
    return replace(psf, pixels=psf.pixels[None], axes="YX") if psf.pixels.ndim == 1 else psf


def _as_table(grids: GridStack) -> Picture:
    """Flat PSFs side by side."""
    psfs = grids.first.psfs
    psfs = psfs[None, :, None] if psfs.ndim == 2 else psfs
    return Picture(side_by_side(psfs), "YX", native={"comment": grids.line})


def _as_picture(grids: GridStack, path: Path) -> tuple[Picture, list[str]]:
    """What to write in the format that `path` names, and what that loses."""
    format, psfs, line = formats.for_output(path), grids.psfs, grids.line
    if format.name == "NumPy":
        return _as_array(grids, path)
    xmp, axes = _XMP.format(line).encode(), len(grids.centres)
    if format.max_side:
        peaks = psfs.max(axis=tuple(range(-axes, 0)), keepdims=True)
        picture = Picture(_as_table(replace(grids, psfs=psfs / peaks)).pixels, "YX", xmp=xmp)
        return picture, [] if "XMP" in format.holds else [_only_to_look_at(path, "side by side")]
    if psfs.ndim > MAX_AXES or formats.split_name(path)[1].lower().startswith(".ome"):
        picture = Picture(psfs.reshape(-1, *psfs.shape[-axes:]), "T" + grids.axes[-axes:])
    else:
        picture = Picture(psfs, "YX".rjust(psfs.ndim, "Q"))
    return replace(picture, xmp=xmp, native={keywords.KEY: [(_KEYWORD, line, "")]}), []


def _as_array(grids: GridStack, path: Path) -> tuple[Picture, list[str]]:
    psfs, cells, notes = grids.psfs, grids.first.cells, []
    pairs = zip(grids.centres, equal_cells(cells, grids.frame), strict=True)
    if not all(len(own) == 1 or np.allclose(own, equal, atol=0.01) for own, equal in pairs):
        cells = tuple(min(_FINER * count - 1, n) for count, n in zip(cells, grids.frame, strict=True))
        leading = tuple(np.arange(float(n)) for n in psfs.shape[: len(grids.leading)])
        psfs = PSFGrid(psfs, leading + grids.centres).at(leading + equal_cells(cells, grids.frame)).psfs
        notes.append(
            f"{path} cannot hold the positions of the PSFs, so they were interpolated to the centres of "
            f"{describe_shape(cells)} equal cells; .tif and .fits keep them exactly."
        )
    if grids.axes not in ("YX", "CYX", "ZYX"):
        notes.append(_only_to_look_at(path, "without the names of their axes"))
    return Picture(psfs, "YX".rjust(psfs.ndim, "Q")), notes


def _only_to_look_at(path: Path, how: str) -> str:
    return f"{path} has the grid's PSFs {how}, and cannot be read back as a grid; .tif and .fits can."


def saved_grids(picture: Picture) -> list[PSFGrid] | None:
    """One for each channel. None if the file has no such line."""
    texts = picture.native.get("comment"), stated(picture, _KEYWORD), picture.xmp
    if not (found := _LINE.search(" ".join(map(str, texts)))):
        return None
    axes, shape = found[1], tuple(map(int, found[2].split("x")))
    centres = tuple(np.array(each.split("/"), float) for each in re.findall(r"=([-+./\de]+)", found[3]))
    if len(centres) != len(axes.lstrip("CT")):
        raise Refusal("was saved as a grid of PSFs, but the line with their positions has been changed")
    if axes[: -len(centres)] not in ("", "C"):
        raise Refusal(
            f"has a grid of PSFs for each time point or plane (axes {axes}), but only one can be used"
        )
    values, grid = picture.pixels.astype(float), shape[-2 * len(centres) :]
    values = values.mean(axis=picture.axes.index("S")) if "S" in picture.axes else values
    is_mosaic = values.ndim == 2 and len(grid) == 4
    fits = values.shape == (grid[0] * grid[2], grid[1] * grid[3]) if is_mosaic else True
    if not fits or values.size != math.prod(shape) or tuple(map(len, centres)) != grid[: len(centres)]:
        raise Refusal(f"was saved as a grid of {found[2]} values, but now has {describe_shape(values.shape)}")
    values = values.reshape(grid[0], grid[2], grid[1], grid[3]).swapaxes(1, 2) if is_mosaic else values
    return [PSFGrid(each, centres) for each in values.reshape(-1, *grid)]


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
