"""From a picture over a Dask array to a Zarr store that is laid out like the input's."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import zarr

from jaxbid.io.annotations import Real
from jaxbid.io.codecs.zarr import ome
from jaxbid.io.codecs.zarr.reader import ATTRIBUTES, ZarrPixels
from jaxbid.io.holding import ome_zarr_axes
from jaxbid.io.picture import Picture
from jaxbid.io.piecewise.arrays import OnDisk, Shape, Window, chunks_for, in_chunks

# A larger chunk or shard of the input is not copied, as each is written from memory.
_MOST_SAMPLES = 2**24


def chunks_of(source: Picture) -> Shape:
    """What one task writes: a chunk or shard of the output, which no other task touches."""
    pixels: Any = source.pixels
    if isinstance(pixels, ZarrPixels):
        for shape in (pixels.array.shards, pixels.array.chunks):
            if shape and math.prod(shape) <= _MOST_SAMPLES:
                return tuple(shape)
    spatial = [position for position, axis in enumerate(source.axes) if axis in "ZQYXS"]
    return chunks_for(np.broadcast_to(0, pixels.shape), spatial)


def write(folder: Path, picture: Picture, source: Picture, suffix: str) -> list[str]:
    """`picture` has the chunks of `chunks_of(source)`. Returns the names of what could not be kept."""
    origin, like = picture.native.get(ome.KEY), getattr(source.pixels, "array", None)
    if origin and origin.axes == picture.axes:
        factors = _reductions(origin.shapes)
        attributes = ome.carried_over(origin, picture, len(factors) + 1)
        group = zarr.create_group(folder, zarr_format=_version(like), attributes=attributes)
        level = _stored(folder / "0", picture.pixels, like, picture.axes)
        for number, (factor, shape) in enumerate(zip(factors, origin.shapes[1:], strict=False), start=1):
            smaller = _Reduced(ZarrPixels(folder, level), factor, shape)
            chunks = tuple(map(min, level.chunks, shape))
            level = _stored(folder / str(number), in_chunks(smaller, chunks), group["0"], picture.axes)
        return ["smaller copies"] * (len(factors) + 1 < len(origin.shapes))
    if origin or suffix.startswith(".ome"):
        picture = _in_ome_order(picture)
        zarr.create_group(folder, attributes=ome.declared(picture))
        _stored(folder / "0", picture.pixels, None, picture.axes)
        return [name for name in (ome.KEY, ATTRIBUTES) if name in picture.native]
    _stored(folder, picture.pixels, like, picture.axes, picture.native.get(ATTRIBUTES))
    present = {
        "pixel size": picture.spacing,
        "frame interval": picture.interval and "T" in picture.axes,
        "channel names": picture.channel_names,
    }
    return [f"{name} (.ome.zarr can)" for name, value in present.items() if value]


def _version(like: Any) -> Any:
    return 3 if like is None else like.metadata.zarr_format


def _stored(folder: Path, pixels: Any, like: Any, axes: str, attributes: Any = None) -> Any:
    options: dict[str, Any] = {"chunks": pixels.chunksize}
    if like is not None:
        options |= {"compressors": like.compressors}
        if like.shards and pixels.chunksize == tuple(map(min, like.shards, pixels.shape)):
            options |= {"chunks": like.chunks, "shards": like.shards}
    if like is not None and _version(like) == 2:
        separator = like.metadata.dimension_separator
        options["chunk_key_encoding"] = {"name": "v2", "separator": separator}
    else:
        names = [None if axis in "QS" else axis.lower() for axis in axes]
        options["dimension_names"] = (like is not None and like.metadata.dimension_names) or names
    array = zarr.create_array(
        folder,
        shape=pixels.shape,
        dtype=pixels.dtype,
        zarr_format=_version(like),
        attributes=attributes,
        **options,
    )
    dask.array.store(pixels, array, lock=False)  # type: ignore[arg-type]
    return array


def _in_ome_order(picture: Picture) -> Picture:
    axes = ome_zarr_axes(picture.axes)
    order = sorted(range(len(axes)), key=lambda position: ome.ORDER.index(axes[position]))
    return replace(picture, pixels=picture.pixels.transpose(order), axes="".join(axes[at] for at in order))


def _reductions(shapes: Sequence[Shape]) -> list[Shape]:
    """By how much each level is smaller than the one before, for as long as those are whole numbers."""
    factors = []
    for larger, smaller in itertools.pairwise(shapes):
        fitting = [
            [factor for factor in range(1, 17) if m in (n // factor, -(-n // factor))]
            for n, m in zip(larger, smaller, strict=True)
        ]
        if not all(fitting):
            break
        factors.append(tuple(each[0] for each in fitting))
    return factors


class _Reduced(OnDisk):
    """The means of boxes of a larger array."""

    def __init__(self, larger: OnDisk, factors: Shape, shape: Shape) -> None:
        super().__init__(shape, larger.dtype)
        self.larger, self.factors = larger, factors

    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        pairs = zip(window, self.factors, strict=True)
        values = self.larger[tuple(slice(part.start * factor, part.stop * factor) for part, factor in pairs)]
        for axis, factor in enumerate(self.factors):
            if factor > 1:
                starts = np.arange(0, values.shape[axis], factor)
                counts = np.diff(starts, append=values.shape[axis])
                values = np.add.reduceat(values, starts, axis, float)
                values /= counts.reshape(-1, *(1,) * (self.ndim - axis - 1))
        return values if self.dtype.kind == "f" else np.rint(values)
