"""Where the PSFs of a grid lie in the frame of an image."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxbid import io
from jaxbid.io.codecs.keywords import stated, stated_corner
from jaxbid.io.psfs import Chips, equal_cells
from jaxbid.measure.psf_grid import Centres

# A grid may stop short of the border by half a cell, and by this share of the frame besides.
_SHORT = 0.1
# Pipelines put their outer PSFs up to so many pixels beyond the detector.
_BEYOND = 2


def placed(
    given: io.GridFile, psfs: Float[np.ndarray, "..."], picture: io.Picture, frame: Mapping[str, int]
) -> tuple[io.PSFGrid, list[str]]:
    """`psfs` are those of `given` on the image's voxels, and `frame` has the lengths of its axes."""
    cells, shape = psfs.shape[: psfs.ndim // 2], tuple(frame.values())
    if len(cells) != len(shape):
        raise ValueError(
            f"The PSFs of the grid have {len(cells)} axes, but the image has {len(shape)} "
            f"({io.describe_shape(shape)})."
        )
    if given.centres is None:
        if np.any(np.greater(cells, shape)):
            sizes = io.describe_shape(cells), io.describe_shape(shape)
            raise ValueError(f"The grid has more PSFs ({sizes[0]}) than the image has pixels ({sizes[1]}).")
        note = f"The PSF was read as {described(cells)}, at the centres of equal cells."
        return io.PSFGrid(psfs, equal_cells(cells, shape)), [note]
    grid, corner, notes = io.PSFGrid(psfs, given.centres), None, []
    if max(cells) == 1:
        return grid, []
    if given.chips:
        grid, notes = _of_chip(grid, given.chips, picture)
    if any(np.any(np.diff(each) <= 0) or not np.isfinite(each).all() for each in grid.centres):
        raise ValueError("The positions of the grid's PSFs do not increase along its rows and columns.")
    if given.is_on_detector and (corner := _corner(picture)):
        grid = io.PSFGrid(grid.psfs, tuple(each - at for each, at in zip(grid.centres, corner, strict=True)))
        place = f"row {corner[0]:g} and column {corner[1]:g}"
        notes += [f"By its header, the image begins at {place} of the detector."] * any(corner)
    notes += _coverage(grid.centres, frame, is_placed=corner is not None)
    # Only what bears on the frame.
    within = (np.unique(each.clip(-0.5, n - 0.5)) for each, n in zip(grid.centres, shape, strict=True))
    return grid.at(tuple(within)), notes


def described(cells: tuple[int, ...]) -> str:
    if len(cells) == 3 and cells[1:] == (1, 1):
        return f"{cells[0]} PSFs by depth"
    return f"a grid of {io.describe_shape(cells)} PSFs"


def _of_chip(grid: io.PSFGrid, chips: Chips, picture: io.Picture) -> tuple[io.PSFGrid, list[str]]:
    names, name = np.array(chips.names), str(stated(picture, chips.keyword)).strip().upper()
    if name not in names:
        raise ValueError(
            f"The PSF library covers {names.size} chips, but the image's header does not say which is its "
            f"own: {chips.keyword} should be one of {', '.join(sorted(names.flat))}."
        )
    place, counts = np.argwhere(names == name)[0], np.floor_divide(grid.cells, names.shape)
    window = tuple(slice(at * count, (at + 1) * count) for at, count in zip(place, counts, strict=True))
    centres = (
        each[part] - at * chips.side for each, part, at in zip(grid.centres, window, place, strict=True)
    )
    return io.PSFGrid(grid.psfs[window], tuple(centres)), [f"The PSFs are those of {chips.keyword} {name}."]


def _corner(picture: io.Picture) -> tuple[float, float] | None:
    is_binned = any(stated(picture, key) not in (None, 1) for key in ("LTM1_1", "LTM2_2"))
    if is_binned or stated(picture, "NDRIZIM") or stated(picture, "NDRIZ"):
        raise ValueError(
            "The image was binned or drizzled, so a detector's PSFs have neither its pixels nor its "
            "positions; restore the single exposures, or take the PSF from the stars."
        )
    return stated_corner(picture)


def _coverage(centres: Centres, frame: Mapping[str, int], *, is_placed: bool) -> list[str]:
    axes = [(axis, n, each) for (axis, n), each in zip(frame.items(), centres, strict=True) if len(each) > 1]
    spans = " and ".join(f"{each[0]:.0f} to {each[-1]:.0f} along {axis}" for axis, _, each in axes)
    sizes = f"The grid's PSFs lie from {spans}, and the image is {io.describe_shape(tuple(frame.values()))}"
    if any(
        each[0] > n + (each[1] - each[0]) / 2 or each[-1] < (each[-2] - each[-1]) / 2 for _, n, each in axes
    ):
        raise ValueError(f"{sizes}, so it lies outside the grid.")
    gaps = [
        max(1.5 * each[0] - 0.5 * each[1], n - 1.5 * each[-1] + 0.5 * each[-2]) / n for _, n, each in axes
    ]
    if max(gaps, default=0) > _SHORT:
        return [f"{sizes}; the outer PSFs were used for all that the grid does not cover."]
    if not is_placed and any(each[-1] > n + _BEYOND for _, n, each in axes):
        return [f"{sizes}; it was taken to begin at the grid's pixel 0, which is wrong for a cut-out."]
    return []
