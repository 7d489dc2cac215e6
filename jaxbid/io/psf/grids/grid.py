"""PSFs on a grid, as a file gives them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.io.picture import Picture
from jaxbid.measure.psf_grid import Centres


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


def side_by_side(psfs: Float[np.ndarray, "rows columns y x"]) -> Float[np.ndarray, "height width"]:
    return psfs.swapaxes(1, 2).reshape(len(psfs) * psfs.shape[2], -1)
