"""TIFF files that are read and written a few tiles at a time."""

import functools
import itertools
import math
import weakref
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from jaxbid.io.annotations import Real
from jaxbid.io.codecs.tiff.series import Series, opened
from jaxbid.io.errors import FileError, reason
from jaxbid.io.picture import Picture
from jaxbid.io.piecewise.arrays import Contiguous, OnDisk, Shape, Window

TILE = 512
_TILES_AT_ONCE = 8


def on_disk(path: Path, series: int | None, chosen: Series) -> OnDisk:
    file, stack = chosen.file, chosen.stack
    if stack.dataoffset is None or stack.keyframe.is_tiled:
        return _Segments(path, series)
    holder = Path(file.filehandle.path)
    return Contiguous(holder, stack.dataoffset, stack.shape, stack.dtype.newbyteorder(file.byteorder))


class _Segments(OnDisk):
    """A series whose tiles or strips are decoded on demand."""

    def __init__(self, path: Path, series: int | None) -> None:
        self.place = (path.absolute(), series, path.stat().st_mtime_ns)
        array = _opened(*self.place)
        super().__init__(array.shape, array.dtype, array.chunks)

    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        try:
            return _opened(*self.place)[window]
        except MemoryError:
            raise
        except Exception as error:
            raise FileError(f"{self.place[0]} is a damaged TIFF file ({reason(error)}).") from error


@functools.lru_cache(maxsize=2)
def _opened(path: Path, series: int | None, modified: int) -> Any:
    """Once per process, since listing the pages of a stack takes longer than reading a tile."""
    import zarr

    from jaxbid.io.codecs.tiff.ranges import WithRanges

    with opened(path, series) as chosen, closing(chosen.stack.keyframe.parent.filehandle) as handle:
        # It is closed if the first plane is in another file of a set.
        handle.open()
        store = chosen.stack.aszarr(level=0)
        array = zarr.open_array(WithRanges(store), mode="r")
    # The store opens the file again when it reads, and leaves it open.
    weakref.finalize(array, store.close)
    return array


def chunks_of(source: Picture) -> Shape:
    """What is computed at once for writing: a few tiles of one page."""
    axes, shape = source.axes, source.pixels.shape
    sides = {"Y": TILE, "X": TILE * _TILES_AT_ONCE}
    return tuple(
        min(n, sides.get(axis, n if position > axes.index("X") else 1))
        for position, (axis, n) in enumerate(zip(axes, shape, strict=True))
    )


def tile_of(picture: Picture) -> Shape:
    """No larger than a small page needs; TIFF asks for multiples of 16."""
    return tuple(min(TILE, -(-picture.length(axis) // 16) * 16) for axis in "YX")


def padded_bytes(picture: Picture) -> float:
    lengths = picture.length("Y"), picture.length("X")
    growth = (-(-n // side) * side / n for n, side in zip(lengths, tile_of(picture), strict=True))
    return picture.pixels.nbytes * math.prod(growth)


def in_file_order(samples: Any, interleaved: bool, *, tiled: bool) -> Iterator[Real[np.ndarray, "..."]]:
    """The tiles or pages of a Dask array that ends in Y and X, and then any interleaved samples."""
    pages = samples.shape[: samples.ndim - 2 - interleaved]
    height, width = samples.shape[len(pages) :][:2]
    step = TILE * _TILES_AT_ONCE
    for page in np.ndindex(pages):
        if not tiled:
            yield samples[page].compute()
            continue
        for top, left in itertools.product(range(0, height, TILE), range(0, width, step)):
            band = samples[*page, top : top + TILE, left : left + step].compute()
            yield from (band[:, start : start + TILE] for start in range(0, band.shape[1], TILE))
