"""Restore a picture that is never held whole: Dask computes its tiles, and each is saved when it is done."""

from __future__ import annotations

import functools
import hashlib
import itertools
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbid import io
from jaxbid.cli import restoring
from jaxbid.cli.errors import RestorationFailed
from jaxbid.cli.jobs import Job
from jaxbid.cli.light import Transfer
from jaxbid.cli.restoring import Facts, Index, Outcome
from jaxbid.cli.task import Task
from jaxbid.cli.terminal import Progress

if TYPE_CHECKING:
    from jaxtyping import Float

# Dask is given this many tiles per thread at a time. The chunks that tiles share then stay in memory
# only for that long, however wide the image is.
_TILES_PER_THREAD = 8


class _Tile(NamedTuple):
    graph: dict[Any, Any]
    key: str
    # The share of the whole job that is done with this tile.
    done: float


@contextmanager
def workspace(job: Job, task: Task, options: Namespace) -> Iterator[io.TileFolder]:
    """The folder of finished tiles, which outlasts a failure if there is something in it to resume."""
    folder = io.TileFolder.beside(job.output)
    folder.begin(_fingerprint(job, task, options), resume=options.resume, overwrite=options.force)
    try:
        yield folder
    except BaseException as error:
        if not folder.has_tiles():
            folder.remove()
        elif isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"Interrupted; --resume goes on from {folder.path}.") from None
        raise
    folder.remove()


def restore(
    task: Task, folder: io.TileFolder, threads: Callable[[], int], progress: Progress | None
) -> Outcome:
    """The outcome's arrays are in `folder`. A cluster's number of `threads` may change on the way."""
    import dask.base
    import dask.threaded

    restoring.keep_compiled_programs()
    get = dask.base.get_scheduler() or dask.threaded.get
    found: dict[Index, Facts] = {}
    sizes: dict[Index, Any] = {}
    tiles = _missing_tiles(task, folder, found, sizes)
    while batch := list(itertools.islice(tiles, _TILES_PER_THREAD * max(threads(), 1))):
        try:
            get(
                {key: step for tile in batch for key, step in tile.graph.items()},
                [tile.key for tile in batch],
            )
        except FloatingPointError as error:
            raise RestorationFailed("The restoration of a tile diverged.", "diverged") from error
        if progress:
            progress(batch[-1].done, "restoring")

    layout, dtype = task.layout, np.promote_types(task.pixels.dtype, np.float32)
    order = layout.looped + layout.spatial + layout.colour
    image, std = (io.Mosaic(folder, layer, layout.shape, dtype, order, sizes) for layer in (0, 1))
    return restoring.outcome(task, image, std if task.settings["uncertainty"] else None, found)


def _missing_tiles(
    task: Task, folder: io.TileFolder, found: dict[Index, Facts], sizes: dict[Index, Any]
) -> Iterator[_Tile]:
    """Fills in `found` and `sizes` as it comes to each part."""
    from dask.optimization import cull

    for number, part in enumerate(parts := restoring.parts(task)):
        saved = folder.facts(part)
        if saved and all(folder.tile(part, tile).is_file() for tile in np.ndindex(*map(len, saved["sizes"]))):
            sizes[part] = saved.pop("sizes")
            found[part] = Facts(np.array(saved.pop("psf")), **saved)
            continue
        result = restoring.restore_part(task, part, None)
        found[part], sizes[part] = Facts.of(result), result.image.chunks
        folder.save_facts(part, found[part]._asdict() | {"psf": result.psf.tolist(), "sizes": sizes[part]})

        layers = [result.image] if result.std is None else [result.image, result.std.rechunk(sizes[part])]
        graph = {key: step for layer in layers for key, step in layer.dask.items()}
        count = math.prod(result.image.numblocks)
        for position, tile in enumerate(np.ndindex(result.image.numblocks), start=1):
            if not folder.tile(part, tile).is_file():
                key = f"save-{result.image.name}-{'-'.join(map(str, tile))}"
                save = functools.partial(_save, folder, part, tile, task.transfer)
                graph[key] = (save, *((layer.name, *tile) for layer in layers))
                yield _Tile(cull(graph, [key])[0], key, (number + position / count) / len(parts))
                del graph[key]


def _save(
    folder: io.TileFolder,
    part: Index,
    tile: Index,
    transfer: Transfer,
    light: Float[np.ndarray, "*tile"],
    std: Float[np.ndarray, "*tile"] | None = None,
) -> None:
    layers = [transfer.from_linear(light), *([] if std is None else [transfer.std_from_linear(light, std)])]
    try:
        folder.save(part, tile, np.stack(layers))
    except io.FileError as error:
        raise RestorationFailed(str(error)) from error


def _fingerprint(job: Job, task: Task, options: Namespace) -> str:
    """Of all that decides a tile's values, so that tiles of different jobs are never mixed."""
    from importlib.metadata import version

    files = [path for path in (job.source, options.mask, options.noise_std) if isinstance(path, Path)]
    level = None if isinstance(options.noise_std, Path) else options.noise_std
    settings = version("jaxbid"), options.series, level, task.layout, task.transfer, task.settings
    digest = hashlib.sha256(repr((settings, [(psf.shape, psf.dtype) for psf in task.psfs])).encode())
    for psf in task.psfs:
        digest.update(psf.tobytes())
    stamps = 0
    for path in files:
        digest.update(bytes(path.resolve()))
        # A sum, since a store's chunks are listed in no fixed order and are too many to sort.
        for file in path.rglob("*") if path.is_dir() else [path]:
            status = file.stat()
            stamps += status.st_size + status.st_mtime_ns
    return f"{digest.hexdigest()}-{stamps:x}"
