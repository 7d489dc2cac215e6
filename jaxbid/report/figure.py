"""The figure of before, after and PSF: its panels, and their drawing by matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float, Real

from jaxbid import io
from jaxbid.io.psfs import sheet, side_by_side
from jaxbid.measure.kernels import trimmed
from jaxbid.psf.sampling import cut
from jaxbid.report import display, printable

_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_PANEL_INCHES = 5.0
_DOTS_PER_INCH = 140
# Larger pictures are averaged down first, since matplotlib needs many times their memory.
_MAX_SIDE = 2000

# More PSFs along a side are too small to tell apart.
_MOST_CELLS = 7
# Margins in which every PSF is below this share of its peak are left out.
_DARK = 0.01


@dataclass(frozen=True)
class Panel:
    """A curve, a grey picture or an RGB one. Without `limits`, it is a map with its own colour bar."""

    title: str
    values: Real[np.ndarray, "..."]
    limits: tuple[float, float] | None = None
    # FITS counts rows from the bottom.
    from_bottom: bool = False


def check_name(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise io.FileError(f"{path} cannot be written: a figure must be .html, .png, .jpg, .pdf or .svg.")
    if find_spec("matplotlib") is None:
        raise io.FileError(
            f"{path} cannot be drawn without matplotlib: pip install matplotlib, or ask for .html."
        )


def write(stream: BinaryIO, path: Path, panels: Sequence[Panel], title: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    first = panels[0].values
    aspect = 0.6 if first.ndim == 1 else float(np.clip(first.shape[0] / first.shape[1], 0.5, 1.5))
    widths = [0.55 if panel.title.startswith("PSF") else 1.0 for panel in panels]
    figure = Figure((_PANEL_INCHES * sum(widths), _PANEL_INCHES * aspect + 0.7), layout="constrained")
    figure.suptitle(printable(title))
    for panel, axes in zip(panels, figure.subplots(1, len(panels), width_ratios=widths), strict=True):
        _draw(axes, panel)
    # Dollar signs and backslashes in a file's name are text, whatever the user's matplotlibrc says.
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False)
    figure.savefig(stream, format=path.suffix.lower()[1:], dpi=_DOTS_PER_INCH)


def _draw(axes: Any, panel: Panel) -> None:
    axes.set_title(panel.title)
    if panel.values.ndim == 1:
        axes.plot(panel.values, linewidth=1)
        return
    values, origin = display.shrunk(panel.values, _MAX_SIDE), "lower" if panel.from_bottom else "upper"
    axes.set(xticks=[], yticks=[])
    if panel.limits is None:
        shown = axes.imshow(values, cmap="magma", origin=origin)
        axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    else:
        low, high = panel.limits
        levels = np.clip(np.nan_to_num((values - low) / (high - low)), 0, 1)
        axes.imshow(levels, cmap="gray", vmin=0, vmax=1, origin=origin)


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
    if picture.no_data is not None:
        pixels = np.asarray(picture.pixels)
        is_hole = io.is_no_data(pixels, picture.no_data)
        lowest = np.min(pixels[~is_hole])
        picture = replace(picture, pixels=np.where(is_hole, lowest, pixels))
        restored = np.where(is_hole, lowest, restored)
    axes, volume = picture.axes, len(spatial) == 3
    in_colour = display.is_in_colour(picture, spatial)

    def view(array: Real[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        shown = [*spatial, axes.index("S")] if in_colour else list(spatial)
        others = [position for position in range(array.ndim) if position not in shown]
        middle = [array.shape[position] // 2 if axes[position] in "ZQ" else 0 for position in others]
        values = array.transpose(others + shown)[tuple(middle)].astype(np.float32)
        values[~np.isfinite(values)] = np.nan
        return np.fmax.reduce(values, axis=0) if volume else values

    before, after = view(np.asarray(picture.pixels)), view(np.asarray(restored))
    if in_colour:
        before, after = display.as_rgb(before, picture), display.as_rgb(after, picture)
    # One scale for both, or the comparison would flatter the result.
    low, high = (float(level) for level in np.percentile(after, (0.05, 99.95)))
    if display.is_for_display(picture, spatial, is_encoded):
        low, high = 0.0, float(picture.white or 1)
    limits = (low, high if high > low else low + 1)

    flipped, how = display.is_from_bottom(picture), " (maximum along Z)" if volume else ""
    row = [
        Panel(f"Before{how}", before, limits, flipped),
        Panel(f"After{how}", after, limits, flipped),
        grid_panel(psf, flipped) if isinstance(psf, io.PSFGrid) else psf_panel(psf, volume, flipped),
    ]
    if std is not None:
        shown = view(np.asarray(std))
        row.append(
            Panel(f"Standard deviation{how}", shown.mean(axis=-1) if in_colour else shown, None, flipped)
        )
    return row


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
