"""Arrays that stay on disk and are read a window at a time, and Dask arrays over them."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxbid.annotations import Shape, Window
from jaxbid.io.errors import check_kind, check_length

# Smaller chunks cost more to schedule than to read.
_LEAST_SAMPLES = 2**19


class OnDisk(ABC):
    """Holds no open file, so it can be sent to other processes. `grain` is the shape that is read at once."""

    def __init__(self, shape: Sequence[int], dtype: np.dtype, grain: Sequence[int] | None = None) -> None:
        self.shape, self.dtype = tuple(shape), dtype.newbyteorder("=")
        self.ndim, self.size = len(shape), math.prod(shape)
        self.grain = tuple(grain or (1,) * len(shape))

    @abstractmethod
    def read(self, window: Window) -> Shaped[np.ndarray, "..."]:
        """`window` has a start and a stop for every axis."""

    def __getitem__(self, index: tuple[slice | int, ...]) -> Shaped[np.ndarray, "..."]:
        index = (*index, *(slice(None),) * (self.ndim - len(index)))
        # Dask folds the slicing of a chunk into the reading of it, steps and single indices included.
        picked = [range(length)[part] for part, length in zip(index, self.shape, strict=True)]
        spans = [span if isinstance(span, range) else range(span, span + 1) for span in picked]
        if not all(spans):
            return np.empty([len(span) for span in picked if isinstance(span, range)], self.dtype)
        box = self.read(tuple(slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1) for span in spans))
        steps = tuple(slice(None, None, span.step) if isinstance(span, range) else 0 for span in picked)
        return np.asarray(box[steps], self.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Shaped[np.ndarray, "..."]:
        return np.asarray(self[()], dtype)


class Contiguous(OnDisk):
    """Uncompressed samples in one run, of which any window can be read alone."""

    def __init__(self, path: Path, offset: int, shape: Shape, dtype: np.dtype) -> None:
        check_kind(shape, dtype)
        super().__init__(shape, dtype)
        check_length(path.stat().st_size, offset + self.size * dtype.itemsize)
        self.path, self.offset, self.stored = path.resolve(), offset, dtype

    def read(self, window: Window) -> Shaped[np.ndarray, "..."]:
        return np.array(np.memmap(self.path, self.stored, "r", self.offset, self.shape)[window])


class BottomUp(OnDisk):
    """An array whose planes are stored from the last row to the first."""

    def __init__(self, stored: OnDisk) -> None:
        super().__init__(stored.shape, stored.dtype)
        self.stored = stored

    def read(self, window: Window) -> Shaped[np.ndarray, "..."]:
        *planes, rows, columns = window
        height = self.shape[-2]
        return self.stored[*planes, slice(height - rows.stop, height - rows.start), columns][..., ::-1, :]


def chunks_for(array: Any, together: Sequence[int]) -> Shape:
    """Whole grains along the axes that are used `together`, and single samples along the others."""
    grain = getattr(array, "grain", (1,) * array.ndim)
    chunks = [min(grain[axis], n) if axis in together else 1 for axis, n in enumerate(array.shape)]
    while math.prod(chunks) < _LEAST_SAMPLES:
        growing = [axis for axis in together if chunks[axis] < array.shape[axis]]
        if not growing:
            break
        axis = min(growing, key=chunks.__getitem__)
        chunks[axis] = min(2 * chunks[axis], array.shape[axis])
    return tuple(chunks)


def in_chunks(array: Any, chunks: Any) -> Any:
    """A Dask array over one that is on disk or in memory."""
    import dask.array

    # A name of its own spares Dask from hashing the pixels.
    name, meta = f"pixels-{os.urandom(8).hex()}", np.empty((0,) * array.ndim, array.dtype)
    return dask.array.from_array(array, chunks, name=name, meta=meta, fancy=False, inline_array=True)
