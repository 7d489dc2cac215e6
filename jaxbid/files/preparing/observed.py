"""Which pixels are data, and how noisy each is."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.preparing import axes
from jaxbid.files.preparing.axes import Layout
from jaxbid.files.preparing.calibration import Calibration
from jaxbid.io.annotations import Bool, Real, Shaped


def observed_and_noise(
    picture: io.Picture, pixels: Real[Any, "*shape"], layout: Layout, calibration: Calibration
) -> tuple[Bool[Any, "*shape"] | None, Shaped[Any, "*shape"] | float | None, list[str]]:
    """The valid pixels (None for all), the noise, and notes. The arrays are Dask's if `pixels` is."""
    mask, noise = calibration.mask, calibration.noise_std
    if not isinstance(pixels, np.ndarray):
        mask, noise = mask and _in_chunks(mask), _in_chunks(noise) if isinstance(noise, io.Picture) else noise
    observed, notes = _observed(replace(picture, pixels=pixels), layout, mask)
    return (
        observed,
        axes.spread(noise, layout, "noise_std") if isinstance(noise, io.Picture) else noise,
        notes,
    )


def _in_chunks(extra: io.Picture) -> io.Picture:
    pixels = extra.pixels
    return replace(extra, pixels=io.in_chunks(pixels, io.chunks_for(pixels, range(pixels.ndim))))


def _observed(
    picture: io.Picture, layout: Layout, mask: io.Picture | None
) -> tuple[Bool[Any, "..."] | None, list[str]]:
    is_float = picture.pixels.dtype.kind == "f"
    if not is_float and mask is None and picture.alpha is None:
        return None, []
    observed, notes = np.isfinite(picture.pixels), []
    if is_float and (missing := observed.size - int(observed.sum())):
        if missing == observed.size:
            raise ValueError("Every pixel is NaN or infinite.")
        notes.append(
            f"{missing:,} NaN or infinite value(s) were masked, and filled in from their surroundings."
        )
    if mask is not None:
        observed = observed & (np.nan_to_num(axes.spread(mask, layout, "mask")) != 0)
        if not observed.any():
            raise ValueError("The mask leaves no pixel; it should be zero only where pixels are missing.")
    if picture.alpha is not None and not picture.premultiplied:
        # Editors leave any colour under full transparency, and it would ring into the visible part.
        visible = picture.alpha != 0
        visible = np.expand_dims(visible, picture.axes.index("S")) if "S" in picture.axes else visible
        if (observed & visible).any():
            observed = observed & visible
    return (None if observed.all() else observed), notes
