"""Running a plan over all the tiles of an image: now, on threads, or later, with Dask."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np

from jaxbid.inference.posterior import Status
from jaxbid.measure.pixels import Window
from jaxbid.restore.checking import Agreement
from jaxbid.restore.planning import Plan
from jaxbid.restore.request import Block, Request
from jaxbid.restore.restorer import Restored, Restorer
from jaxbid.runtime.progress import Report
from jaxbid.runtime.threads import in_order, release_memory


def run_now(request: Request, plan: Plan, report: Report) -> Restored:
    restorer, tiling = plan.restorer, plan.tiling
    if tiling.count == 1 and not any(tiling.overlap):
        return restorer(request.read(tuple(map(slice, request.frame))))
    release_memory()
    layers = np.empty((restorer.depth, *request.image.shape), request.dtype)

    def restore(core: Window) -> tuple[Status, Agreement]:
        places, inner = [], []
        for part, more, size in zip(core, tiling.overlap, request.frame, strict=True):
            around = np.arange(part.start - more, part.stop + more)
            around = around if request.boundary == "periodic" else around[(around >= 0) & (around < size)]
            places.append(around % size)
            inner.append(slice(part.start - around[0], part.stop - around[0]))
        spans = [slice(each[0], each[-1] + 1) for each in places]
        index = (slice(None), *(np.ix_(*places) if tiling.wraps else spans))
        weight = None if request.weight is None else request.weight[index]
        corner = tuple(int(each[0]) for each in places)
        tile = restorer(Block.of(request.image[index], weight, corner))
        layers[:, :, *core] = tile.layers[:, :, *inner]
        return tile.status, tile.agreement

    status, agreed = Status.CONVERGED, []
    with closing(in_order(restore, tiling.tiles())) as outcomes:
        for done, (outcome, agreement) in enumerate(outcomes, start=1):
            status = max(status, outcome)
            agreed.append(agreement)
            release_memory()
            report(done / tiling.count, "restoring")
    return Restored(layers, status, Agreement.total(agreed))


def run_later(request: Request, plan: Plan) -> Any:
    """The layers as a Dask array with a chunk for each tile. One that diverges raises when it is computed."""
    import dask.array

    tiling = plan.tiling
    arrays = [
        # In one step and by plain tasks, so that computing a few tiles reads only the chunks that they touch.
        dask.array.asarray(array).rechunk((-1, *tiling.cores), threshold=2**31, method="tasks")[None]
        for array in (request.image, request.weight)
        if array is not None
    ]
    depth = dict(enumerate((0, 0, *tiling.overlap)))
    boundary = {
        axis: "periodic" if request.boundary == "periodic" and more else "none"
        for axis, more in depth.items()
    }
    windows = [dask.array.overlap.overlap(array, depth, boundary, allow_rechunk=False) for array in arrays]
    restored = dask.array.map_blocks(
        _restore_window,
        *windows,
        restorer=dask.delayed(plan.restorer, traverse=False),
        starts=tiling.starts,
        chunks=((plan.restorer.depth,), *windows[0].chunks[1:]),
        meta=np.empty((0,) * windows[0].ndim, request.dtype),
    )
    return dask.array.overlap.trim_internal(restored, depth, boundary)


def _restore_window(
    values: np.ndarray,
    weight: np.ndarray | None = None,
    *,
    restorer: Restorer,
    starts: Sequence[Sequence[int]],
    block_id: Sequence[int] = (),
) -> np.ndarray:
    origin = tuple(each[index] for each, index in zip(starts, block_id[2:], strict=True))
    tile = restorer(Block.of(values[0], None if weight is None else weight[0], origin))
    if not tile.status.ok:
        raise FloatingPointError("The restoration of a tile diverged.")
    return tile.layers
