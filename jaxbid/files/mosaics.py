"""A colour mosaic as whole colours on the sensor's grid, of which only the measured values count as data."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxbid import io

# In every usual pattern, each colour is found this near to each pixel.
_REACH = 2
_MOST_ROWS = 1024
# The median absolute value of a standard Gaussian, times the gain of second differences along two axes.
_MEDIAN_ROUGHNESS = 0.6745 * 6


class Sites(io.OnDisk):
    """True where a colour was measured. The last axes are the colour, Y and X."""

    def __init__(self, pattern: tuple[str, ...], shape: tuple[int, ...]) -> None:
        super().__init__(shape, np.dtype(bool))
        self.tile = np.array(
            [[[each == colour for each in row] for row in pattern] for colour in _colours(pattern)]
        )

    def read(self, window: tuple[slice, ...]) -> Bool[np.ndarray, "..."]:
        places = (
            np.arange(span.start, span.stop) % n for span, n in zip(window[-3:], self.tile.shape, strict=True)
        )
        return np.broadcast_to(self.tile[np.ix_(*places)], [span.stop - span.start for span in window])


class _Interpolated(io.OnDisk):
    """The measured values, and between them the mean of the nearest of the same colour."""

    def __init__(self, mosaic: Real[Any, "..."], pattern: tuple[str, ...]) -> None:
        super().__init__((*mosaic.shape[:-2], len(_colours(pattern)), *mosaic.shape[-2:]), mosaic.dtype)
        self.mosaic, self.sites = mosaic, Sites(pattern, self.shape[-3:])

    def read(self, window: tuple[slice, ...]) -> Real[np.ndarray, "..."]:
        plane = zip(window[-2:], self.shape[-2:], strict=True)
        wide = [slice(max(span.start - _REACH, 0), min(span.stop + _REACH, n)) for span, n in plane]
        inner = [slice(a.start - b.start, a.stop - b.start) for a, b in zip(window[-2:], wide, strict=True)]
        values = np.empty([span.stop - span.start for span in window], self.dtype)
        mosaics, sites = self.mosaic[*window[:-3], *wide], self.sites[window[-3], *wide]
        for *frame, colour in np.ndindex(values.shape[:-2]):
            values[*frame, colour] = _filled(mosaics[*frame], sites[colour])[*inner]
        return values


def _filled(mosaic: Real[np.ndarray, "y x"], sites: Bool[np.ndarray, "y x"]) -> Real[np.ndarray, "y x"]:
    known = sites & np.isfinite(mosaic)
    sums = _spread(
        np.stack([np.where(known, mosaic, 0), known]).astype(np.promote_types(mosaic.dtype, np.float32))
    )
    if not sums[1].all():
        sums = np.where(sums[1] > 0, sums, _spread(sums))
    with np.errstate(invalid="ignore"):
        means = sums[0] / sums[1]
    return np.where(sites, mosaic, means if mosaic.dtype.kind == "f" else np.rint(np.nan_to_num(means)))


def _spread(layers: Float[np.ndarray, "2 y x"]) -> Float[np.ndarray, "2 y x"]:
    """Under a tent of three pixels a side."""
    padded = np.pad(layers, [(0, 0), (1, 1), (1, 1)])
    rows = padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]
    return rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]


def _colours(pattern: tuple[str, ...]) -> list[str]:
    return sorted(set("".join(pattern)), key="RGBCMY".find)


def separated(picture: io.Picture) -> io.Picture:
    """With an axis of colours before Y, and with the pixels computed when they are read."""
    colours = _colours(picture.colour_filter)
    is_rgb = colours == list("RGB")
    note = (
        f"The colour mosaic ({'/'.join(picture.colour_filter)}) was restored as {len(colours)} whole colours."
    )
    return replace(
        picture,
        pixels=_Interpolated(picture.pixels, picture.colour_filter),
        axes=picture.axes[:-2] + ("SYX" if is_rgb else "CYX"),
        colour="rgb" if is_rgb else "grey",
        channel_names=() if is_rgb else tuple(colours),
        notes=(*picture.notes, note),
    )


def at_sensor_sites(
    pattern: tuple[str, ...], pixels: Real[Any, "*shape"], observed: Any, noise_std: Any, *, is_blind: bool
) -> tuple[Any, Any]:
    """What is observed, and its noise. The blind search needs whole neighbours, so it gets all values."""
    if is_blind:
        return None if observed is None else _away_from_bad_pixels(observed), noise_std
    sites = Sites(pattern, pixels.shape)
    sites = sites[()] if isinstance(pixels, np.ndarray) else io.in_chunks(sites, pixels.chunks)
    noise_std = _noise_by_colour(pattern, pixels, observed) if noise_std is None else noise_std
    return sites if observed is None else observed & sites, noise_std


def _away_from_bad_pixels(observed: Bool[Any, "*shape"]) -> Bool[Any, "*shape"]:
    """The interpolation has spread their values to the next pixels."""
    for axis in (-2, -1):
        observed = observed & np.roll(observed, 1, axis) & np.roll(observed, -1, axis)
    return observed


def _noise_by_colour(
    pattern: tuple[str, ...], pixels: Real[Any, "*shape"], observed: Any
) -> Float[Any, "*shape"] | None:
    """Measured here, since `deconvolve` finds the noise from neighbours, which no colour has."""
    frame = tuple(n // 2 for n in pixels.shape[:-3])
    levels = []
    for colour, sites in enumerate(Sites(pattern, pixels.shape).tile):
        (row, column), *_ = np.argwhere(sites)
        lattice = *frame, colour, slice(row, None, len(pattern)), slice(column, None, len(pattern[0]))
        units = 1.0 if observed is None else np.where(observed[lattice], 1.0, np.nan)
        levels.append(roughness(pixels[lattice], units, 1))
    if not any(levels):
        return None
    stds = np.array([level or max(levels) for level in levels], np.float32)[:, None, None]
    stds = stds if isinstance(pixels, np.ndarray) else io.in_chunks(stds, -1)
    return np.broadcast_to(stds, pixels.shape)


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
