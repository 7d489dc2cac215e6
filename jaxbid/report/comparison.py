"""The panels of before, after and PSF."""

from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float, Real
from jaxbid.io.psf.cleaning import trimmed
from jaxbid.io.psf.grids.grid import side_by_side
from jaxbid.io.psf.resampling import cut
from jaxbid.io.psf.sheet import sheet
from jaxbid.report.figure import Panel

# More PSFs along a side are too small to tell apart.
_MOST_CELLS = 7
# Margins in which every PSF is below this share of its peak are left out.
_DARK = 0.01


def panels(
    picture: io.Picture,
    restored: Float[Any, "*shape"],
    std: Float[Any, "*shape"] | None,
    psf: Float[np.ndarray, "*kernel"] | io.PSFGrid,
    *,
    spatial: tuple[int, ...],
    is_encoded: bool,
) -> list[Panel]:
    """Of a stack, the first time point and channel; of a volume, its brightest values along Z.

    `spatial` has the positions of the axes that the blur acts along, and `is_encoded` says that the values
    are encoded for display.
    """
    axes, volume = picture.axes, len(spatial) == 3
    in_colour = picture.colour != "grey" and "S" in axes and len(spatial) > 1

    def view(array: Real[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        shown = [*spatial, axes.index("S")] if in_colour else list(spatial)
        others = [position for position in range(array.ndim) if position not in shown]
        middle = [array.shape[position] // 2 if axes[position] in "ZQ" else 0 for position in others]
        values = array.transpose(others + shown)[tuple(middle)].astype(np.float32)
        values[~np.isfinite(values)] = np.nan
        return np.fmax.reduce(values, axis=0) if volume else values

    def as_seen(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        if in_colour and picture.colour == "cmyk":
            white = picture.white or 1
            return (white - values[..., :3]) * (1 - values[..., 3:] / white)
        return values[..., :3] if in_colour else values

    before, after = as_seen(view(np.asarray(picture.pixels))), as_seen(view(np.asarray(restored)))
    # One scale for both, or the comparison would flatter the result.
    low, high = (float(level) for level in np.percentile(after, (0.05, 99.95)))
    if picture.white and not volume and (is_encoded or picture.white == 255):
        low, high = 0.0, float(picture.white)
    limits = (low, high if high > low else low + 1)

    flipped, how = picture.format == "FITS", " (maximum along Z)" if volume else ""
    row = [
        Panel(f"Before{how}", before, limits, flipped),
        Panel(f"After{how}", after, limits, flipped),
        _grid_panel(psf, flipped) if isinstance(psf, io.PSFGrid) else _psf_panel(psf, volume, flipped),
    ]
    if std is not None:
        shown = view(np.asarray(std))
        row.append(
            Panel(f"Standard deviation{how}", shown.mean(axis=-1) if in_colour else shown, None, flipped)
        )
    return row


def _psf_panel(psf: Float[np.ndarray, "*kernel"], is_volume: bool, flipped: bool) -> Panel:
    if psf.ndim == 3 and not is_volume:
        return Panel(f"PSFs of {len(psf)} frames", sheet(psf), None, flipped)
    return Panel(f"PSF, {io.describe_shape(psf.shape)}", psf.max(axis=0) if is_volume else psf, None, flipped)


def _grid_panel(grid: io.PSFGrid, flipped: bool) -> Panel:
    """Each PSF in its place, scaled to its peak. Those of a volume are seen from the side."""
    steps = [-(-count // _MOST_CELLS) for count in grid.cells]
    psfs = grid.psfs[
        tuple(slice((n - 1) % step // 2, None, step) for n, step in zip(grid.cells, steps, strict=True))
    ]
    counts, how = psfs.shape[: len(steps)], ""
    if len(counts) == 3:
        psfs, how = psfs[:, counts[1] // 2].max(axis=-2), ", Z against X"
        # Depths side by side make better use of the panel than a column.
        psfs, flipped = psfs.swapaxes(0, 1) if counts[2] == 1 else psfs, False
    psfs = psfs[None, :, None] if len(counts) == 1 else psfs
    psfs = psfs / psfs.max(axis=(2, 3), keepdims=True)
    psfs = cut(psfs, trimmed(1.0 * (psfs > _DARK)).shape)
    lined = np.pad(psfs, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=np.nan)
    shown = psfs.shape[0] * psfs.shape[1]
    part = f" ({shown} shown)" if shown < np.prod(grid.cells) else ""
    return Panel(
        f"Grid of {io.describe_shape(grid.cells)} PSFs{part}{how}",
        side_by_side(lined)[:-1, :-1],
        None,
        flipped,
    )
