"""Restore an image that is never held whole: Dask computes its tiles, and each is saved when it is done."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxbid import io
from jaxbid.files.errors import RestorationFailed
from jaxbid.files.light import CurveChoice
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.restoring import parts, resuming
from jaxbid.files.restoring.assembling import RestoredImage, assemble
from jaxbid.files.restoring.parts import Index
from jaxbid.files.restoring.resuming import BegunPart
from jaxbid.io.annotations import Float
from jaxbid.runtime.progress import Report

# Dask is given this many tiles per thread at a time. The chunks that tiles share then stay in memory
# only for that long, however wide the image is.
_TILES_PER_THREAD = 8


class _Tile(NamedTuple):
    graph: dict[Any, Any]
    key: str
    # The share of the whole job that is done with this tile.
    done: float


def restore(
    image: PreparedImage,
    gamma: CurveChoice,
    folder: io.TileFolder,
    threads: Callable[[], int],
    progress: Report | None,
) -> RestoredImage:
    """The result's arrays are in `folder`. A cluster's number of `threads` may change on the way."""
    import dask.base
    import dask.threaded

    get = dask.base.get_scheduler() or dask.threaded.get
    begun: dict[Index, BegunPart] = {}
    notes: list[str] = []
    tiles = _missing_tiles(image, gamma, folder, begun, notes)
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

    layout, dtype = image.layout, np.promote_types(image.pixels.dtype, np.float32)
    order = layout.looped + layout.spatial + layout.colour
    sizes = {index: part.tile_sizes for index, part in begun.items()}
    pixels, std = (io.Mosaic(folder, layer, layout.shape, dtype, order, sizes) for layer in (0, 1))
    estimates = {index: part.estimate for index, part in begun.items()}
    image = replace(image, notes=image.notes + notes)
    return assemble(image, pixels, std if image.options.std else None, estimates)


def _missing_tiles(
    image: PreparedImage,
    gamma: CurveChoice,
    folder: io.TileFolder,
    begun: dict[Index, BegunPart],
    notes: list[str],
) -> Iterator[_Tile]:
    """Fills in `begun` and `notes` as it comes to each part."""
    from dask.optimization import cull

    for number, index in enumerate(indices := parts.indices(image)):
        saved = resuming.load_part(folder, image, index)
        # A file has one tone curve, which its first part settles.
        if saved and number and saved.estimate.gamma != gamma:
            saved = None
        missing = _lacking(folder, index, saved) if saved else []
        if saved and not missing:
            begun[index], gamma = saved, saved.estimate.gamma
            continue
        # An estimated PSF is used more warily than a given one, so only the same search gives the same tiles.
        part = parts.restore_part(image, index, gamma)
        if saved and not resuming.agree(part.estimate, saved.estimate):
            notes.append("The estimate came out differently this time, so its finished tiles were redone.")
            saved = None
        if saved is None:
            saved = BegunPart(part.estimate, part.pixels.chunks)
            resuming.save_part(folder, image, index, saved)
            missing = _lacking(folder, index, saved)
        begun[index], gamma = saved, saved.estimate.gamma
        # In one step and by plain tasks, so that a tile needs only the chunks that it touches.
        layers = [
            layer.rechunk(saved.tile_sizes, threshold=2**31, method="tasks")
            for layer in (part.pixels, part.std)
            if layer is not None
        ]
        graph = {key: step for layer in layers for key, step in layer.dask.items()}
        for share, tile in missing:
            key = f"save-{layers[0].name}-{'-'.join(map(str, tile))}"
            save = functools.partial(_save, folder, index, tile)
            graph[key] = (save, *((layer.name, *tile) for layer in layers))
            yield _Tile(cull(graph, [key])[0], key, (number + share) / len(indices))
            del graph[key]


def _lacking(folder: io.TileFolder, index: Index, part: BegunPart) -> list[tuple[float, Index]]:
    """The tiles that are absent or damaged, each with the share of the part that is done with it."""
    tiles = list(np.ndindex(*map(len, part.tile_sizes)))
    return [(at / len(tiles), tile) for at, tile in enumerate(tiles, 1) if not folder.is_whole(index, tile)]


def _save(folder: io.TileFolder, index: Index, tile: Index, *layers: Float[np.ndarray, "*tile"]) -> None:
    try:
        folder.save(index, tile, np.stack(layers))
    except io.FileError as error:
        raise RestorationFailed(str(error)) from error
