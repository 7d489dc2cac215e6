"""The finished tiles of an unfinished job, in a folder that no program takes for an image.

    job.json               the job's fingerprint
    part-0-2/facts.json    what was estimated for one channel or time point, and the sizes of its tiles
    part-0-2/3-1.npy       a tile: the image, and then its standard deviation if that was asked for

A tile's file ends in a checksum, which NumPy does not read.
"""

import bisect
import io
import itertools
import json
import shutil
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbid.io.atomic import StagedFiles
from jaxbid.io.errors import FileError, translated
from jaxbid.io.lazy import OnDisk, Shape, Window
from jaxbid.io.spelling import setting

_FINGERPRINT = "job.json"
_ESTIMATE = "facts.json"


@dataclass(frozen=True)
class TileFolder:
    """A part is a channel or time point, with tiles of its own."""

    path: Path

    @classmethod
    def beside(cls, output: Path) -> "TileFolder":
        return cls(output.absolute().with_name(f"{output.name}.unfinished"))

    def begin(self, fingerprint: str, *, resume: bool, overwrite: bool) -> list[str]:
        """Make the folder, or take up that of an earlier run of the same job. Says if another's is lost."""
        notes = []
        with translated(self.path, "cannot be used"):
            if (self.path / _FINGERPRINT).is_file():
                is_same = _load_json(self.path / _FINGERPRINT) == fingerprint
                if is_same and resume:
                    return []
                if is_same and not overwrite:
                    raise FileError(
                        f"{self.path} holds a job that {setting('resume')} would finish; "
                        f"pass {setting('force')} to start afresh."
                    )
                if not overwrite:
                    notes.append(
                        f"{self.path.name} was begun with another input, other options or another version "
                        "of jaxbid, so the job was started again."
                    )
                shutil.rmtree(self.path)
            elif self.path.exists() and any(not file.name.startswith(".") for file in self.path.iterdir()):
                raise FileError(f"{self.path} is in the way; move it, or choose another output.")
            self.path.mkdir(exist_ok=True)
        _save_json(self.path / _FINGERPRINT, fingerprint)
        return notes

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def has_tiles(self) -> bool:
        return any(self.path.glob("*/*.npy"))

    def estimate(self, part: Shape) -> dict[str, Any] | None:
        """What `begin_part` saved."""
        return _load_json(self._part(part) / _ESTIMATE)

    def begin_part(self, part: Shape, estimate: dict[str, Any]) -> None:
        # Tiles whose estimate was lost would not match the new ones.
        shutil.rmtree(self._part(part), ignore_errors=True)
        self._part(part).mkdir()
        _save_json(self._part(part) / _ESTIMATE, estimate)

    def tile(self, part: Shape, tile: Shape) -> Path:
        return self._part(part) / f"{'-'.join(map(str, tile))}.npy"

    def save(self, part: Shape, tile: Shape, layers: Float[np.ndarray, "layers *tile"]) -> None:
        np.save(content := io.BytesIO(), layers, allow_pickle=False)
        with StagedFiles(overwrite=True) as files, files.open(self.tile(part, tile)) as stream:
            stream.write(content.getbuffer())
            stream.write(zlib.crc32(content.getbuffer()).to_bytes(4))

    def is_whole(self, part: Shape, tile: Shape) -> bool:
        try:
            content = memoryview(self.tile(part, tile).read_bytes())
        except OSError:
            return False
        return len(content) > 4 and zlib.crc32(content[:-4]) == int.from_bytes(content[-4:])

    def _part(self, part: Shape) -> Path:
        return self.path / "-".join(map(str, ("part", *part)))


def _load_json(path: Path) -> Any:
    """None if it is absent or damaged, since the work can be done again."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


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
