"""The finished tiles of an unfinished job, in a folder that no program takes for an image."""

from __future__ import annotations

import bisect
import itertools
import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbid.io.atomic import StagedFiles
from jaxbid.io.errors import FileError, translated
from jaxbid.io.windows import OnDisk, Shape, Window

if TYPE_CHECKING:
    from jaxtyping import Float

_JOB = "job.json"


@dataclass(frozen=True)
class TileFolder:
    """A part is a channel or time point, with tiles of its own. Every named file is whole."""

    path: Path

    @staticmethod
    def beside(output: Path) -> TileFolder:
        return TileFolder(output.absolute().with_name(f"{output.name}.unfinished"))

    def begin(self, fingerprint: str, *, resume: bool, overwrite: bool) -> None:
        """Make the folder, or take up that of an earlier run of the same job."""
        with translated(self.path, "cannot be used"):
            if (self.path / _JOB).is_file():
                if resume and json.loads((self.path / _JOB).read_bytes()) == fingerprint:
                    return
                if not overwrite:
                    whose = "with another input or other options" if resume else "that --resume would finish"
                    raise FileError(f"{self.path} holds a job {whose}; pass --force to start afresh.")
                self.remove()
            elif self.path.exists() and any(not file.name.startswith(".") for file in self.path.iterdir()):
                raise FileError(f"{self.path} is in the way; move it, or choose another output.")
            self.path.mkdir(exist_ok=True)
        self._save_json(self.path / _JOB, fingerprint)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def has_tiles(self) -> bool:
        return any(self.path.glob("*/*.npy"))

    def facts(self, part: Shape) -> dict[str, Any] | None:
        path = self._part(part) / "facts.json"
        return json.loads(path.read_bytes()) if path.is_file() else None

    def save_facts(self, part: Shape, facts: dict[str, Any]) -> None:
        """Tiles that were made under other facts would not match the rest, and are removed."""
        if self.facts(part) != json.loads(json.dumps(facts)):
            shutil.rmtree(self._part(part), ignore_errors=True)
            self._part(part).mkdir()
            self._save_json(self._part(part) / "facts.json", facts)

    def tile(self, part: Shape, tile: Shape) -> Path:
        return self._part(part) / f"{'-'.join(map(str, tile))}.npy"

    def save(self, part: Shape, tile: Shape, layers: Float[np.ndarray, "layers *tile"]) -> None:
        with StagedFiles(overwrite=True) as files, files.open(self.tile(part, tile)) as stream:
            np.save(stream, layers, allow_pickle=False)

    def _part(self, part: Shape) -> Path:
        return self.path / "-".join(map(str, ("part", *part)))

    @staticmethod
    def _save_json(path: Path, content: Any) -> None:
        with StagedFiles(overwrite=True) as files, files.open(path) as stream:
            stream.write(json.dumps(content).encode())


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
