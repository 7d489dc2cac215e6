"""The saved tiles of a job, read as one array."""

import bisect
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.io.piecewise.arrays import OnDisk, Shape, Window
from jaxbid.io.piecewise.unfinished import TileFolder


class Mosaic(OnDisk):
    """One layer of the tiles, as an array with the input's axes. A part without tiles is zero.

    Args:
        order: The axes that count the parts, and then those of a tile.
        sizes: By part, the tiles' lengths along each of their axes.
    """

    def __init__(
        self,
        folder: TileFolder,
        layer: int,
        shape: Shape,
        dtype: np.dtype,
        order: Shape,
        sizes: Mapping[Shape, Sequence[Sequence[int]]],
    ) -> None:
        super().__init__(shape, dtype)
        self.folder, self.layer, self.order = folder, layer, order
        self.edges = {
            part: [list(itertools.accumulate(lengths, initial=0)) for lengths in axes]
            for part, axes in sizes.items()
        }

    def read(self, window: Window) -> Float[np.ndarray, "..."]:
        values = np.zeros([span.stop - span.start for span in window], self.dtype)
        arranged, spans = values.transpose(self.order), [window[axis] for axis in self.order]
        depth = len(next(iter(self.edges)))
        for offset in np.ndindex(arranged.shape[:depth]):
            part = tuple(span.start + step for span, step in zip(spans, offset, strict=False))
            if part not in self.edges:
                continue
            for overlaps in itertools.product(*map(_overlaps, spans[depth:], self.edges[part])):
                tile, in_tile, in_window = zip(*overlaps, strict=True)
                layers = np.load(self.folder.tile(part, tile), mmap_mode="r")
                arranged[*offset, *in_window] = layers[self.layer, *in_tile]
        return values


def _overlaps(span: slice, edges: list[int]) -> list[tuple[int, slice, slice]]:
    """Along one axis, each tile that `span` meets, and the common stretch as the tile and `span` count it."""
    found = []
    for tile in range(bisect.bisect_right(edges, span.start) - 1, bisect.bisect_left(edges, span.stop)):
        low, high = max(edges[tile], span.start), min(edges[tile + 1], span.stop)
        found.append(
            (tile, slice(low - edges[tile], high - edges[tile]), slice(low - span.start, high - span.start))
        )
    return found
