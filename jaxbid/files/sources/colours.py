"""A colour mosaic as whole colours on the sensor's grid, which is also the PSF's."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Bool, Float, Real

# In every usual pattern, each colour is found this near to each pixel.
_REACH = 2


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
