"""A grid in any format that a PSF can be saved in, with a line of text that says where its PSFs belong.

    PSF grid axes=CYX shape=2x3x3x15x15 Y=31.5/95.5/159.5 X=31.5/95.5/159.5

The shape is that of any leading axes, of the cells and of a PSF. The line has no commas or quotes, so that
it survives a spreadsheet.
"""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxbid.io import formats
from jaxbid.io.annotations import Float
from jaxbid.io.codecs import keywords
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import MAX_AXES, describe_shape
from jaxbid.io.picture import Picture
from jaxbid.io.psf.grids.grid import equal_cells, side_by_side
from jaxbid.io.psf.keywords import stated
from jaxbid.measure.psf_grid import Centres, PSFGrid

_KEYWORD = "PSFGRID"
_LINE = re.compile(r"PSF grid\W+axes=(\w+)\W+shape=([\dx]+)((?:\W+[ZYX]=[-+./\de]+)+)")
_XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmp:Label="{}"/>'
    "</rdf:RDF></x:xmpmeta>"
)
# Equal cells cannot reach the border, so more of them stand in for a grid that does.
_FINER = 2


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


def as_table(grids: GridStack) -> Picture:
    """Flat PSFs side by side."""
    psfs = grids.first.psfs
    psfs = psfs[None, :, None] if psfs.ndim == 2 else psfs
    return Picture(side_by_side(psfs), "YX", native={"comment": grids.line})


def as_picture(grids: GridStack, path: Path) -> tuple[Picture, list[str]]:
    """What to write in the format that `path` names, and what that loses."""
    format, psfs, line = formats.for_output(path), grids.psfs, grids.line
    if format.name == "NumPy":
        return _as_array(grids, path)
    xmp, axes = _XMP.format(line).encode(), len(grids.centres)
    if format.max_side:
        peaks = psfs.max(axis=tuple(range(-axes, 0)), keepdims=True)
        picture = Picture(as_table(replace(grids, psfs=psfs / peaks)).pixels, "YX", xmp=xmp)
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
