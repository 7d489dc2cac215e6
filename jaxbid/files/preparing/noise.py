"""Each pixel's standard deviation, from a plane of errors, variances or weights."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.sources.colours import Sites
from jaxbid.io.annotations import Bool, Float, Real

MEANINGS = ("std", "variance", "weight")
_POWERS = {"std": 1.0, "variance": 0.5, "weight": -0.5}
_WORDS = {"std": "standard deviations", "variance": "variances", "weight": "inverse variances"}
# Resampling hides noise from its neighbours, so a weight is doubted sooner for being too high than too low.
_CREDIBLE = (0.25, 2.0)
_MOST_ROWS = 1024
# The median absolute value of a standard Gaussian, times the gain of second differences along two axes.
_MEDIAN_ROUGHNESS = 0.6745 * 6


def from_plane(
    plane: io.Picture, picture: io.Picture, notes: list[str], *, is_given: bool
) -> tuple[io.Picture | None, io.Picture | None]:
    """The standard deviations, and a mask if some pixels have none."""
    with np.errstate(all="ignore"):
        values = plane.pixels.astype(np.promote_types(plane.pixels.dtype, np.float32))
        std = np.where(values >= 0, values ** _POWERS[plane.meaning or "std"], np.nan)
    is_valid = np.isfinite(std) & (std > 0)
    if not is_valid.any():
        if is_given:
            raise ValueError(f"There is no positive value in {plane.name}, so it cannot give the noise.")
        notes.append(f"There is no positive value in {plane.name}, so the noise was estimated.")
        return None, None
    note = f"The noise was taken from {plane.name}, as {_WORDS[plane.meaning or 'std']}"
    if (measured := _sensor_values(picture, std.shape)) is not None:
        if _are_empty_counts(measured, std, is_valid):
            std, is_valid = np.where(std == 0, std[is_valid].min(), std), is_valid | (std == 0)
        if plane.meaning == "weight" and std.ndim > 1:
            ratio = roughness(measured, np.where(is_valid, std, np.nan), len(picture.colour_filter) or 1)
            if ratio and not _CREDIBLE[0] < ratio < _CREDIBLE[1]:
                std, note = (
                    std * ratio,
                    f"The weights of {plane.name} are only relative, and were scaled to the noise",
                )
    missing = is_valid.size - int(is_valid.sum())
    notes.append(
        f"{note}; {missing:,} pixel(s) without a value there were masked." if missing else f"{note}."
    )
    std = np.where(is_valid, std, np.median(std[is_valid]))
    return replace(plane, pixels=std), replace(plane, pixels=is_valid) if missing else None


def _sensor_values(picture: io.Picture, shape: tuple[int, ...]) -> Real[np.ndarray, "..."] | None:
    """The picture's values, if they are at hand in that shape."""
    pixels = picture.pixels
    if not isinstance(pixels, np.ndarray):
        return None
    if picture.colour_filter:
        pixels = np.where(Sites(picture.colour_filter, pixels.shape)[()], pixels, 0).sum(axis=-3)
    return pixels if pixels.shape == shape else None


def _are_empty_counts(
    values: Real[np.ndarray, "*shape"], std: Float[np.ndarray, "*shape"], is_valid: Bool[np.ndarray, "*shape"]
) -> bool:
    """Whether errors of 0 are the roots of counts of 0, rather than marks of missing pixels."""
    if not (std == 0).any() or values[std == 0].any():
        return False
    least = std == std[is_valid].min()
    return bool(np.allclose(values[least], std[least], rtol=1e-3))


def roughness(values: Real[Any, "*stack y x"], std: Float[Any, "*stack y x"] | float, step: int) -> float:
    """The noise between pixels `step` apart, in units of `std`, which is NaN at bad pixels."""
    middle = [n // 2 for n in values.shape[:-2]] + [
        slice(max(n - _MOST_ROWS, 0) // 2, (n + _MOST_ROWS) // 2) for n in values.shape[-2:]
    ]
    units = np.asarray(np.broadcast_to(std, values.shape)[*middle])
    rough = np.where(np.isnan(units), np.nan, np.asarray(values[*middle], float))
    for _ in range(2):
        rough = (rough[: -2 * step] - 2 * rough[step:-step] + rough[2 * step :]).T
    sizes = np.abs(rough / units[step:-step, step:-step])
    sizes = sizes[sizes > 0]
    return float(np.median(sizes)) / _MEDIAN_ROUGHNESS if sizes.size else 0.0
