"""From restored values to the numbers that a file stores."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Integer, Real

from jaxbid.annotations import Window
from jaxbid.io.formats import TABLE, Format
from jaxbid.io.lazy import OnDisk, chunks_for
from jaxbid.io.picture import Picture, is_no_data
from jaxbid.io.spelling import setting

# Clipping is worth a warning above this share of the samples, or of the summed signal.
_MUCH_CLIPPED = 0.01


def sample_type(source: Picture, format: Format, values: Real[Any, "..."] | None = None) -> np.dtype | None:
    """The wider type of `format` that restored `values` need, so that no light is lost in writing them.

    None if they fit the range of `source`, if that is a photograph, or if the format has nothing wider.
    `values` may be on disk, and are then read once. Without them, the answer is for any values.
    """
    own, white, has_floats = source.pixels.dtype, source.white, "float32" in format.dtypes
    if white is None or source.is_photograph:
        return None
    wider: Any = np.dtype(np.float32 if has_floats else format.dtypes[-1])
    if not has_floats and (own.kind != "u" or np.iinfo(wider).max <= white):
        return None
    if values is None:
        return wider
    least, most, above, total = _tally(values, white)
    if white <= 255 and (format.max_side or source.colour == "rgb"):
        # Viewers would show a wider type as black or white, which ringing beside highlights is not worth.
        return wider if above > _MUCH_CLIPPED * (total - least * values.size) else None
    return wider if most > white + 0.5 or (has_floats and least < np.iinfo(own).min - 0.5) else None


def _tally(values: Real[Any, "..."], white: int) -> tuple[float, float, float, float]:
    """The least and the greatest value, the light above `white`, and all the light. Read in windows."""
    chunks, found = chunks_for(values, range(values.ndim)), []
    for corner in itertools.product(*map(range, itertools.repeat(0), values.shape, chunks)):
        part = np.asarray(
            values[tuple(slice(at, at + n) for at, n in zip(corner, chunks, strict=True))], float
        )
        part = np.nan_to_num(part)
        found.append((part.min(), part.max(), np.maximum(part - white, 0).sum(), part.sum()))
    least, most, above, total = np.transpose(found)
    return float(least.min()), float(most.max()), float(above.sum()), float(total.sum())


def widened(source: Picture, dtype: np.dtype) -> Picture:
    """With the same values in a wider integer type."""
    pixels = np.asarray(source.pixels).astype(dtype)
    return replace(source, pixels=pixels, alpha=_alpha_as(source, dtype), maximum=None, depth=None)


def to_stored(
    source: Picture, values: Real[np.ndarray, "..."], format: Format, as_float: bool, keep_light: bool
) -> tuple[Picture, list[str]]:
    """`source` with `values` for pixels, in its own type or else the nearest that `format` has."""
    dtype = source.pixels.dtype
    if as_float or format is TABLE or (dtype.kind == "f" and "float32" in format.dtypes):
        keeps_type = dtype.kind == "f" and dtype.name in format.dtypes
        if dtype == np.float16:
            keeps_type = keeps_type and not as_float and np.abs(values).max() <= np.finfo(dtype).max
        stored = values.astype(dtype if keeps_type else np.float32)
        native = {
            name: kept for name, kept in source.native.items() if not as_float or name != "integer scaling"
        }
        return replace(
            source, pixels=stored, alpha=_alpha_as(source, stored.dtype), maximum=None, native=native
        ), []

    notes = []
    maximum = source.maximum if format.name in ("TIFF", "PGM") else None
    if dtype.name in format.dtypes and (maximum or not source.maximum):
        gain, offset = 1.0, 0.0
    else:
        dtype, maximum = np.dtype(dtype if dtype.name in format.dtypes else format.dtypes[-1]), None
        gain, offset = _mapping(source, values, int(np.iinfo(dtype).max), format)
        how = "are unchanged but for rounding"
        if (gain, offset) != (1, 0):
            how = f"were multiplied by {gain:.6g}" + (f" after subtracting {offset:.6g}" if offset else "")
        held = f"{source.maximum.bit_length()}-bit" if source.maximum else source.pixels.dtype.name
        notes.append(f"{format.name} cannot hold {held} samples, so they are {dtype.name}; values {how}.")

    low, high = int(np.iinfo(dtype).min), maximum or int(np.iinfo(dtype).max)
    scaled = values if (gain, offset) == (1, 0) else (values.astype(np.float64) - offset) * gain
    stored = round_and_clip(scaled, dtype, high)
    totals = clipping(source.pixels, source.white, scaled, low, high)
    notes += clipping_note(
        totals, low, high, 0.0 if keep_light and not source.is_photograph else _MUCH_CLIPPED
    )
    return replace(source, pixels=stored, alpha=_alpha_as(source, dtype, maximum), maximum=maximum), notes


def round_and_clip(values: Real[np.ndarray, "..."], dtype: np.dtype, high: int) -> Integer[np.ndarray, "..."]:
    exact = np.dtype(np.float32 if dtype.itemsize <= 2 and values.dtype == np.float32 else np.float64)
    # The float nearest to a 64-bit maximum lies above it, and would wrap.
    ceiling = float(high) if float(high) <= high else np.nextafter(float(high), 0)
    rounded = np.rint(values, dtype=exact)
    return np.clip(rounded, np.iinfo(dtype).min, ceiling, out=rounded).astype(dtype)


def _mapping(
    source: Picture, values: Real[np.ndarray, "..."], high: int, format: Format
) -> tuple[float, float]:
    """The gain and offset that bring values into 0..high, keeping their meaning where possible."""
    least, most = float(np.nanmin(source.pixels)), float(np.nanmax(source.pixels))
    if source.white is None:
        if least >= 0 and most <= 1 and most > 0.1:
            return float(high), 0.0
    elif source.colour != "grey" and source.pixels.dtype.kind == "u" and format.max_side:
        return high / source.white, 0.0
    elif format.max_side is None or (least >= 0 and most <= high):
        return 1.0, 0.0
    elif source.pixels.dtype.kind == "u" and source.white < 2**16:
        return high / source.white, 0.0
    least, most = float(values.min()), float(values.max())
    return (high / (most - least) if most > least else 1.0), least


def _alpha_as(source: Picture, dtype: np.dtype, maximum: int | None = None) -> Real[np.ndarray, "..."] | None:
    if source.alpha is None or (source.alpha.dtype == dtype and maximum == source.maximum):
        return source.alpha
    opacity = source.alpha / (source.white or 1)
    if dtype.kind == "f":
        return opacity.astype(dtype)
    high = maximum or int(np.iinfo(dtype).max)
    return round_and_clip(opacity * high, dtype, high)


def clipping(
    before: Real[np.ndarray, "*shape"],
    white: int | None,
    after: Real[np.ndarray, "*shape"],
    low: int,
    high: int,
) -> Float[np.ndarray, "4"]:
    """Sums that add up over pieces: the values, those clipped, the signal, and what it loses."""
    outside = (after < low - 0.5) | (after > high + 0.5)
    if white is not None:
        # What the camera had clipped already is no loss.
        outside &= (before != white) & (before != np.iinfo(before.dtype).min)
    beyond = after[outside].astype(np.float64)
    lost = np.abs(beyond - np.clip(beyond, low, high)).sum()
    return np.array([after.size, beyond.size, np.abs(after).sum(dtype=np.float64), lost])


def clipping_note(
    totals: Float[np.ndarray, "4"], low: int, high: int, share: float = _MUCH_CLIPPED
) -> list[str]:
    """Empty unless more than `share` of the values, or of the signal, was clipped."""
    count, clipped, signal, lost = totals
    if clipped <= share * count and lost <= share * signal:
        return []
    return [
        f"{100 * clipped / count:.2g}% of the values were clipped to {low}..{high}; "
        f"{setting('float')} with a TIFF, FITS or .npy output keeps them."
    ]


class WithNoData(OnDisk):
    """Restored `values`, with the no-data value of `source` put back."""

    def __init__(self, values: Float[Any, "..."], source: Picture, *, is_rounded: bool) -> None:
        super().__init__(values.shape, values.dtype)
        assert source.no_data is not None
        self.values, self.before, self.no_data = values, source.pixels, source.no_data
        self.white = source.white if is_rounded else None

    def read(self, window: Window) -> Float[np.ndarray, "..."]:
        values, no_data = self.values[window], self.no_data
        if self.white is None:
            values = np.where(values == no_data, np.nextafter(values, np.inf), values)
        else:
            # A value that would be rounded or clipped to it moves one step aside.
            low = int(np.iinfo(self.before.dtype).min)
            goes_up = (no_data == low) | ((values >= no_data) & (no_data != self.white))
            collides = np.clip(np.rint(values), low, self.white) == no_data
            values = np.where(collides, np.where(goes_up, no_data + 1, no_data - 1), values)
        return np.where(is_no_data(self.before[window], no_data), no_data, values)


class Rescaled(OnDisk):
    """`values` times a factor."""

    def __init__(self, values: Float[Any, "..."], factor: float) -> None:
        super().__init__(values.shape, values.dtype)
        self.values, self.factor = values, factor

    def read(self, window: Window) -> Float[np.ndarray, "..."]:
        return self.values[window] * self.factor
