"""The panels of before, after and PSF."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float, Real
from jaxbid.report import appearance
from jaxbid.report.figure import Panel
from jaxbid.report.psfs import grid_panel, psf_panel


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
    in_colour = appearance.is_in_colour(picture, spatial)

    def view(array: Real[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        shown = [*spatial, axes.index("S")] if in_colour else list(spatial)
        others = [position for position in range(array.ndim) if position not in shown]
        middle = [array.shape[position] // 2 if axes[position] in "ZQ" else 0 for position in others]
        values = array.transpose(others + shown)[tuple(middle)].astype(np.float32)
        values[~np.isfinite(values)] = np.nan
        return np.fmax.reduce(values, axis=0) if volume else values

    before, after = view(np.asarray(picture.pixels)), view(np.asarray(restored))
    if in_colour:
        before, after = appearance.as_rgb(before, picture), appearance.as_rgb(after, picture)
    # One scale for both, or the comparison would flatter the result.
    low, high = (float(level) for level in np.percentile(after, (0.05, 99.95)))
    if appearance.is_for_display(picture, spatial, is_encoded):
        low, high = 0.0, float(picture.white or 1)
    limits = (low, high if high > low else low + 1)

    flipped, how = appearance.is_from_bottom(picture), " (maximum along Z)" if volume else ""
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
