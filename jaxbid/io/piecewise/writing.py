"""Write a result that is on disk as Zarr or tiled TIFF, without ever holding it whole."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxbid.io import formats
from jaxbid.io.annotations import Float, Real
from jaxbid.io.atomic import StagedFiles
from jaxbid.io.errors import translated
from jaxbid.io.holding import check_storable, lost_metadata, lost_note, with_held_metadata
from jaxbid.io.picture import Picture
from jaxbid.io.piecewise.arrays import OnDisk, Shape, chunks_for, in_chunks
from jaxbid.io.piecewise.holes import WithHoles
from jaxbid.io.samples import clipping, clipping_note, round_and_clip
from jaxbid.io.writing import write_image


def can_stream(path: Path) -> bool:
    """Whether the format that `path` names can be written piece by piece."""
    return formats.for_output(path).name in ("Zarr", "TIFF")


def write_result(
    files: StagedFiles, path: Path, source: Picture, values: Real[Any, "..."], *, as_float: bool
) -> list[str]:
    """As `write_image`, for `values` in memory or on disk, and for any format."""
    # In a narrower type, the value that stands for no data would set the scale.
    if source.no_data is not None and (
        as_float or source.pixels.dtype.name in formats.for_output(path).dtypes
    ):
        values = WithHoles(values, source, is_rounded=not as_float)
    is_large_picture = isinstance(source.pixels, OnDisk) and "Y" in source.axes
    if not (formats.is_zarr_name(path) or (can_stream(path) and is_large_picture)):
        source = replace(source, pixels=np.asarray(source.pixels))
        with files.open(path) as stream:
            return write_image(stream, path, source, np.asarray(values), as_float=as_float)

    format, suffix = check_storable(path, source, as_float=as_float), formats.split_name(path)[1].lower()
    with translated(path, "cannot be written"):
        codec = format.codec()
        chunks = codec.chunks_of(source)
        picture, notes = _to_stored(source, values, chunks, as_float)
        lost, picture = lost_metadata(picture, format), with_held_metadata(picture, format)
        if format.name == "Zarr":
            lost += codec.write(files.scratch(path), picture, source, suffix)
        else:
            with files.open(path) as stream:
                lost += codec.write(stream, picture, suffix)
    return notes + lost_note(lost, format)


def _to_stored(
    source: Picture, values: Real[Any, "..."], chunks: Shape, as_float: bool
) -> tuple[Picture, list[str]]:
    import dask.array

    lazy, dtype, white = in_chunks(values, chunks), source.pixels.dtype, source.white
    if as_float or white is None:
        return replace(source, pixels=lazy, maximum=None), []
    stored = lazy.map_blocks(round_and_clip, dtype, white, meta=np.empty((0,) * lazy.ndim, dtype))
    reading = chunks_for(source.pixels, range(lazy.ndim))
    low = int(np.iinfo(dtype).min)

    def tally(
        before: Real[np.ndarray, "*chunk"], after: Float[np.ndarray, "*chunk"]
    ) -> Float[np.ndarray, "... 4"]:
        return clipping(before, white, after, low, white).reshape(*(1,) * lazy.ndim, -1)

    tallies = dask.array.map_blocks(
        tally,
        in_chunks(source.pixels, reading),
        in_chunks(values, reading),
        new_axis=lazy.ndim,
        chunks=(*(1,) * lazy.ndim, 4),
        meta=np.empty((0,) * (lazy.ndim + 1)),
    )
    totals = tallies.sum(tuple(range(lazy.ndim))).compute()
    return replace(source, pixels=stored), clipping_note(totals, low, white)
