"""The finished tiles of an unfinished job, in a folder that no program takes for an image.

    job.json               the job's fingerprint
    part-0-2/plan.npz      the plan of one channel or time point
    part-0-2/3-1.npy       a tile: the image, and then its standard deviation if that was asked for

A tile's file ends in its counts of omitted pixels and in a checksum, which NumPy does not read.
"""

import bisect
import io
import itertools
import json
import shutil
import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxbid.annotations import Shape, Window
from jaxbid.io.atomic import StagedFiles
from jaxbid.io.errors import FileError, translated
from jaxbid.io.lazy import OnDisk
from jaxbid.io.spelling import setting

_FINGERPRINT = "job.json"
_PLAN = "plan.npz"
_COUNTS = struct.Struct("<2Q")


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
                is_same = _read(self.path / _FINGERPRINT) == json.dumps(fingerprint).encode()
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
        _write(self.path / _FINGERPRINT, json.dumps(fingerprint).encode())
        return notes

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def has_tiles(self) -> bool:
        return any(self.path.glob("*/*.npy"))

    def plan(self, part: Shape) -> bytes:
        """What `begin_part` saved, or nothing."""
        return _read(self._part(part) / _PLAN)

    def begin_part(self, part: Shape, plan: bytes) -> None:
        # Tiles whose plan was lost would not match the new ones.
        shutil.rmtree(self._part(part), ignore_errors=True)
        self._part(part).mkdir()
        _write(self._part(part) / _PLAN, plan)

    def tile(self, part: Shape, tile: Shape) -> Path:
        return self._part(part) / f"{'-'.join(map(str, tile))}.npy"

    def save(
        self, part: Shape, tile: Shape, layers: Float[np.ndarray, "layers *tile"], counts: Shape
    ) -> None:
        np.save(content := io.BytesIO(), layers, allow_pickle=False)
        content.write(_COUNTS.pack(*counts))
        _write(self.tile(part, tile), content.getvalue() + zlib.crc32(content.getbuffer()).to_bytes(4))

    def counts(self, part: Shape, tile: Shape) -> Shape | None:
        """None if the tile is absent or damaged."""
        content = memoryview(_read(self.tile(part, tile)))
        is_whole = len(content) > 4 and zlib.crc32(content[:-4]) == int.from_bytes(content[-4:])
        return _COUNTS.unpack(content[-4 - _COUNTS.size : -4]) if is_whole else None

    def _part(self, part: Shape) -> Path:
        return self.path / "-".join(map(str, ("part", *part)))


def _read(path: Path) -> bytes:
    """Nothing if it cannot be read, since the work can be done again."""
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _write(path: Path, content: bytes) -> None:
    with StagedFiles(overwrite=True) as files, files.open(path) as stream:
        stream.write(content)


class Mosaic(OnDisk):
    """One layer of the tiles, as an array with the input's axes. A part without tiles is zero.

    Args:
        order: The axes that count the parts, any whose items are a tile's channels, and those of space.
        sizes: By part, the tiles' lengths along each axis of space.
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
        first, edges = next(iter(self.edges.items()))
        channels = spans[len(first) : -len(edges)] or [0]
        for offset in np.ndindex(arranged.shape[: len(first)]):
            part = tuple(span.start + step for span, step in zip(spans, offset, strict=False))
            if part not in self.edges:
                continue
            for overlaps in itertools.product(*map(_overlaps, spans[-len(edges) :], self.edges[part])):
                tile, in_tile, in_window = zip(*overlaps, strict=True)
                layers = np.load(self.folder.tile(part, tile), mmap_mode="r")
                arranged[*offset, ..., *in_window] = layers[self.layer, *channels, *in_tile]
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
