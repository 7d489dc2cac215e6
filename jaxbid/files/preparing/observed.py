"""Which pixels are data, and how noisy each is."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.preparing import axes, noise
from jaxbid.files.preparing.axes import Layout
from jaxbid.files.preparing.calibration import Calibration
from jaxbid.io.annotations import Bool, Real, Shaped
from jaxbid.io.spelling import option, setting

# A mask that keeps less than this share of the pixels probably marks the bad ones.
_FEW_KEPT = 1 / 3


def observed_and_noise(
    picture: io.Picture, pixels: Real[Any, "*shape"], layout: Layout, calibration: Calibration
) -> tuple[Bool[Any, "*shape"] | None, Shaped[Any, "*shape"] | float | None, list[str]]:
    """The valid pixels (None for all), the noise, and notes. The arrays are Dask's if `pixels` is."""
    notes: list[str] = []

    def spread(extra: io.Picture, keyword: str) -> Shaped[Any, "*shape"]:
        values = extra.pixels
        if picture.colour_filter and values.ndim == pixels.ndim - 1 and "S" not in extra.axes:
            # It tells of the sensor's pixels, whatever their colour.
            values = np.broadcast_to(
                values[..., None, :, :], (*values.shape[:-2], pixels.shape[-3], *values.shape[-2:])
            )
        if not isinstance(pixels, np.ndarray):
            values = io.in_chunks(values, io.chunks_for(values, range(values.ndim)))
        return axes.spread(replace(extra, pixels=values), layout, keyword)

    valid = _with_values(picture, pixels, notes)
    masks = [] if calibration.mask is None else [_given(calibration.mask, notes)]
    masks += _own(picture, notes) if calibration.uses_flags else []
    std = calibration.noise_std
    own = [each for each in picture.companions if each.meaning in noise.MEANINGS]
    plane = std if isinstance(std, io.Picture) else own[0] if own and std is None else None
    if plane is not None and plane.meaning in noise.MEANINGS:
        std, has_noise = noise.from_plane(plane, picture, notes, is_given=plane is std)
        masks += [has_noise] if has_noise else []
    for mask in masks:
        valid = spread(mask, "mask") if valid is None else valid & spread(mask, "mask")
    if valid is not None and masks and not valid.any():
        raise ValueError("The mask leaves no pixel; it should be zero only where pixels are missing.")
    if picture.alpha is not None and not picture.premultiplied:
        # Editors leave any colour under full transparency, and it would ring into the visible part.
        visible = picture.alpha != 0
        visible = np.expand_dims(visible, picture.axes.index("S")) if "S" in picture.axes else visible
        visible = (np.isfinite(pixels) if valid is None else valid) & visible
        valid = visible if visible.any() else valid
    observed = None if valid is None or valid.all() else valid
    return observed, spread(std, "noise_std") if isinstance(std, io.Picture) else std, notes


def _with_values(
    picture: io.Picture, pixels: Real[Any, "*shape"], notes: list[str]
) -> Bool[Any, "*shape"] | None:
    """Those that are numbers, and not the one that stands for no data."""
    if pixels.dtype.kind != "f" and picture.no_data is None:
        return None
    valid, holes = np.isfinite(pixels), 0
    if picture.no_data is not None:
        is_hole = io.is_no_data(pixels, picture.no_data)
        valid, holes = valid & ~is_hole, int(is_hole.sum())
        if holes:
            notes.append(f"{holes:,} value(s) of {picture.no_data:g} stand for no data, and were left so.")
    missing = valid.size - int(valid.sum())
    if missing == valid.size:
        raise ValueError("Every pixel has the no-data value." if holes else "Every pixel is NaN or infinite.")
    if missing > holes:
        notes.append(
            f"{missing - holes:,} NaN or infinite value(s) were masked, "
            "and filled in from their surroundings."
        )
    return valid


def _kept(mask: io.Picture) -> io.Picture:
    """True at good pixels. A MASK extension has no agreed sense, so most pixels are taken to be good."""
    values = mask.pixels
    is_set = np.nan_to_num(values) != 0
    marks_bad = mask.meaning in ("flags", "gaps") or (mask.meaning == "mask" and is_set.mean() < 0.5)
    return replace(mask, pixels=values == 0 if marks_bad else is_set)


def _given(mask: io.Picture, notes: list[str]) -> io.Picture:
    kept = _kept(mask)
    if mask.meaning in ("flags", "mask"):
        notes.append(_flagged_note(kept))
    elif (share := float(kept.pixels.mean())) < _FEW_KEPT:
        notes.append(
            f"The mask keeps only {100 * share:.2g}% of the pixels; is it reversed? "
            f"{option('mask')} must be zero at the bad pixels, not at the good ones."
        )
    return kept


def _own(picture: io.Picture, notes: list[str]) -> list[io.Picture]:
    """The masks that the file's flags give."""
    masks = []
    for kept in (_kept(each) for each in picture.companions if each.meaning not in noise.MEANINGS):
        share = float(kept.pixels.mean())
        if share < _FEW_KEPT and kept.meaning != "gaps":
            notes.append(
                f"{100 * (1 - share):.3g}% of the pixels are flagged in {kept.name}, too many to be bad, "
                f"so it was not used as a mask; {option('mask')} can name it."
            )
        elif share < 1:
            notes.append(f"{_flagged_note(kept)[:-1]}; {setting('mask', 'none')} keeps them.")
            masks.append(kept)
    return masks


def _flagged_note(kept: io.Picture) -> str:
    count = kept.pixels.size - int(kept.pixels.sum())
    return f"{count:,} pixel(s) marked by {kept.name} were masked and filled in."
