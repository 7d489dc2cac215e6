"""The finished tiles of an unfinished job, in a folder that no program takes for an image.

    job.json               the job's fingerprint
    part-0-2/facts.json    what was estimated for one channel or time point, and the sizes of its tiles
    part-0-2/3-1.npy       a tile: the image, and then its standard deviation if that was asked for

A tile's file ends in a checksum, which NumPy does not read.
"""

import io
import json
import shutil
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.io.atomic import StagedFiles
from jaxbid.io.errors import FileError, translated
from jaxbid.io.piecewise.arrays import Shape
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
