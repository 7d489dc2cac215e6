"""A row of panels, drawn by matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Real
from jaxbid.report import shrinking
from jaxbid.report.text import printable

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
        raise io.FileError(f"{path} cannot be written: a figure must be .html, .png, .jpg, .pdf or .svg.")
    if find_spec("matplotlib") is None:
        raise io.FileError(
            f"{path} cannot be drawn without matplotlib: pip install matplotlib, or ask for .html."
        )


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
    values, origin = shrinking.within(panel.values, _MAX_SIDE), "lower" if panel.from_bottom else "upper"
    axes.set(xticks=[], yticks=[])
    if panel.limits is None:
        shown = axes.imshow(values, cmap="magma", origin=origin)
        axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    else:
        low, high = panel.limits
        levels = np.clip(np.nan_to_num((values - low) / (high - low)), 0, 1)
        axes.imshow(levels, cmap="gray", vmin=0, vmax=1, origin=origin)
