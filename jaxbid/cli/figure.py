"""The figure of before, after and PSF."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from jaxbid import io
from jaxbid.cli.terminal import printable

if TYPE_CHECKING:
    from jaxtyping import Float, Real

    from jaxbid.cli.restoring import Outcome
    from jaxbid.cli.task import Task

_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_PANEL_INCHES = 5.0
_DOTS_PER_INCH = 140
# Larger pictures are averaged down first, since matplotlib needs many times their memory.
_MAX_SIDE = 2000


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
        raise io.FileError(f"{path} cannot be written: a figure must be .png, .jpg, .pdf or .svg.")
    if find_spec("matplotlib") is None:
        raise io.FileError(f"{path} cannot be drawn without matplotlib: pip install matplotlib.")


def comparison(task: Task, outcome: Outcome) -> list[Panel]:
    """Of a stack, the first time point and channel; of a volume, its brightest values along Z."""
    layout, picture = task.layout, task.picture
    volume = len(layout.spatial) == 3
    in_colour = picture.colour != "grey" and "S" in layout.axes and len(layout.spatial) > 1

    def view(array: Real[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        shown = [*layout.spatial, layout.axes.index("S")] if in_colour else list(layout.spatial)
        others = [position for position in range(array.ndim) if position not in shown]
        middle = [array.shape[position] // 2 if layout.axes[position] in "ZQ" else 0 for position in others]
        values = array.transpose(others + shown)[tuple(middle)].astype(np.float32)
        values[~np.isfinite(values)] = np.nan
        return np.fmax.reduce(values, axis=0) if volume else values

    def as_seen(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        if in_colour and picture.colour == "cmyk":
            white = picture.white or 1
            return (white - values[..., :3]) * (1 - values[..., 3:] / white)
        return values[..., :3] if in_colour else values

    before, after = as_seen(view(np.asarray(picture.pixels))), as_seen(view(np.asarray(outcome.image)))
    # One scale for both, or the comparison would flatter the result.
    low, high = (float(level) for level in np.percentile(after, (0.05, 99.95)))
    if picture.white and not volume and (task.transfer.encoded or picture.white == 255):
        low, high = 0, picture.white
    limits = (low, high if high > low else low + 1)

    psf = outcome.psf.pixels[(0,) * len(task.psf_axes)]
    flipped, how = picture.format == "FITS", " (maximum along Z)" if volume else ""
    panels = [
        Panel(f"Before{how}", before, limits, flipped),
        Panel(f"After{how}", after, limits, flipped),
        Panel(f"PSF, {io.describe_shape(psf.shape)}", psf.max(axis=0) if volume else psf, None, flipped),
    ]
    if outcome.std is not None:
        std = view(np.asarray(outcome.std))
        panels.append(
            Panel(f"Standard deviation{how}", std.mean(axis=-1) if in_colour else std, None, flipped)
        )
    return panels


def write(stream: BinaryIO, path: Path, panels: Sequence[Panel], title: str) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    first = panels[0].values
    aspect = 0.6 if first.ndim == 1 else float(np.clip(first.shape[0] / first.shape[1], 0.5, 1.5))
    widths = [0.55 if panel.title.startswith("PSF") else 1.0 for panel in panels]
    # Dollar signs and backslashes in a file's name are text, whatever the user's matplotlibrc says.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        figure = Figure((_PANEL_INCHES * sum(widths), _PANEL_INCHES * aspect + 0.7), layout="constrained")
        figure.suptitle(printable(title))
        for panel, axes in zip(panels, figure.subplots(1, len(panels), width_ratios=widths), strict=True):
            _draw(axes, panel)
        figure.savefig(stream, format=path.suffix.lower()[1:], dpi=_DOTS_PER_INCH)


def _draw(axes: Any, panel: Panel) -> None:
    axes.set_title(panel.title)
    if panel.values.ndim == 1:
        axes.plot(panel.values, linewidth=1)
        return
    values, origin = _reduced(panel.values), "lower" if panel.from_bottom else "upper"
    axes.set(xticks=[], yticks=[])
    if panel.limits is None:
        shown = axes.imshow(values, cmap="magma", origin=origin)
        axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    else:
        low, high = panel.limits
        levels = np.clip(np.nan_to_num((values - low) / (high - low)), 0, 1)
        axes.imshow(levels, cmap="gray", vmin=0, vmax=1, origin=origin)


def _reduced(values: Real[np.ndarray, "y x *rgb"]) -> Real[np.ndarray, "fewer_y fewer_x *rgb"]:
    step = min(-(-max(values.shape[:2]) // _MAX_SIDE), *values.shape[:2])
    rows, columns = values.shape[0] // step, values.shape[1] // step
    blocks = values[: rows * step, : columns * step].reshape(rows, step, columns, step, *values.shape[2:])
    return blocks.mean(axis=(1, 3))
