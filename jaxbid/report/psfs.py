"""A PSF, or a grid of them, as one flat picture."""

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float
from jaxbid.io.psf.cleaning import trimmed
from jaxbid.io.psf.grids.grid import side_by_side
from jaxbid.io.psf.resampling import cut
from jaxbid.io.psf.sheet import sheet
from jaxbid.report.figure import Panel

# More PSFs along a side are too small to tell apart.
_MOST_CELLS = 7
# Margins in which every PSF is below this share of its peak are left out.
_DARK = 0.01


def bright_shape(psf: Float[np.ndarray, "..."]) -> tuple[int, ...]:
    """Without its dark margins."""
    return trimmed(1.0 * (psf > _DARK * psf.max())).shape


def psf_panel(psf: Float[np.ndarray, "*kernel"], is_volume: bool, flipped: bool) -> Panel:
    if psf.ndim == 3 and not is_volume:
        return Panel(f"PSFs of {len(psf)} frames", sheet(psf), None, flipped)
    return Panel(f"PSF, {io.describe_shape(psf.shape)}", psf.max(axis=0) if is_volume else psf, None, flipped)


def grid_panel(grid: io.PSFGrid, flipped: bool) -> Panel:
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
    psfs = cut(psfs, bright_shape(psfs))
    lined = np.pad(psfs, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=np.nan)
    shown = psfs.shape[0] * psfs.shape[1]
    part = f" ({shown} shown)" if shown < np.prod(grid.cells) else ""
    return Panel(
        f"Grid of {io.describe_shape(grid.cells)} PSFs{part}{how}",
        side_by_side(lined)[:-1, :-1],
        None,
        flipped,
    )
