"""Running a restorer over the tiles of an image, on threads or on a Dask cluster, or later."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from jaxbid.restore.axes import Index
from jaxbid.restore.image import Block, Image
from jaxbid.restore.restorer import Restorer, Tile
from jaxbid.runtime.threads import Pool, release_memory, thread_count

# So many tiles for each thread are read together, so that the chunks which they share are read once.
_READ_TOGETHER = 8


class Workers(NamedTuple):
    """Threads of this process, or those of a Dask `client`, whose number may change on the way."""

    threads: Callable[[], int] = thread_count
    client: Any = None


def restored_tiles(
    restorer: Restorer, image: Image, wanted: Sequence[Index], workers: Workers
) -> Generator[tuple[Index, Tile], None, None]:
    """Each without its overlap, in order. Closing this cancels those that have not begun."""
    tiling, running = restorer.plan.tiling, deque()
    if tiling.count == 1 and not any(tiling.overlap) and workers.client is None:
        yield from ((index, restorer(image.read())) for index in wanted)
        return
    release_memory()
    with ExitStack() as stack:
        if (pool := workers.client) is None:
            stack.callback((pool := Pool(workers.threads())).shutdown)
        stack.callback(lambda: [future.cancel() for _, future in running])
        for index, *arrays in _windows(restorer, image, wanted, workers):
            running.append((index, pool.submit(_core, restorer, index, *arrays)))
            while len(running) > 2 * workers.threads():
                yield _oldest(running)
        while running:
            yield _oldest(running)


def lazy_layers(restorer: Restorer, image: Image) -> Any:
    """A Dask array with a chunk for each tile. One that diverges raises when it is computed."""
    import dask.array

    tiling = restorer.plan.tiling
    arrays = [
        # In one step and by plain tasks, so that computing a few tiles reads only the chunks that they touch.
        dask.array.asarray(array).rechunk((-1, *tiling.cores), threshold=2**31, method="tasks")[None]
        for array in (image.pixels, image.weight)
        if array is not None
    ]
    depth = dict(enumerate((0, 0, *tiling.overlap)))
    boundary = {axis: "periodic" if tiling.wraps and more else "none" for axis, more in depth.items()}
    return dask.array.map_blocks(
        _lazy_core,
        *(dask.array.overlap.overlap(array, depth, boundary, allow_rechunk=False) for array in arrays),
        restorer=dask.delayed(restorer, traverse=False),
        chunks=((1 + restorer.plan.has_std,), *arrays[0].chunks[1:]),
        meta=np.empty((0,) * arrays[0].ndim, image.dtype),
    )


def _windows(restorer: Restorer, image: Image, wanted: Sequence[Index], workers: Workers) -> Iterator[Any]:
    """The index, the values and the weights of each tile. On a cluster, the arrays stay with the workers."""
    tiling, left = restorer.plan.tiling, iter(wanted)
    while batch := list(itertools.islice(left, _READ_TOGETHER * max(workers.threads(), 1))):
        arrays = [
            None if array is None else tiling.cut(array, index)
            for index in batch
            for array in (image.pixels, image.weight)
        ]
        if image.is_lazy:
            import dask

            arrays = workers.client.compute(arrays) if workers.client else dask.compute(*arrays)
        yield from zip(batch, arrays[::2], arrays[1::2], strict=True)


def _oldest(running: deque[tuple[Index, Any]]) -> tuple[Index, Tile]:
    index, future = running.popleft()
    tile = future.result()
    release_memory()
    return index, tile


def _core(restorer: Restorer, index: Index, values: Any, weight: Any = None) -> Tile:
    tiling = restorer.plan.tiling
    return restorer(Block.of(values, weight, tiling.corner(index)), tiling.inner(index))._replace(
        posteriors=()
    )


def _lazy_core(*arrays: np.ndarray, restorer: Restorer, block_id: Sequence[int] = ()) -> np.ndarray:
    tile = _core(restorer, tuple(block_id[2:]), *(each[0] for each in arrays))
    if not tile.status.ok:
        raise FloatingPointError("The restoration of a tile diverged.")
    return tile.layers
