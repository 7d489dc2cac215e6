"""The finished tiles of an unfinished job, in a folder that no program takes for an image.

    job.json               the job's fingerprint
    part-0-2/facts.json    what was estimated for one channel or time point, and the sizes of its tiles
    part-0-2/3-1.npy       a tile: the image, and then its standard deviation if that was asked for

A folder from any released version must resume, so these names and contents can only be added to.
"""

import json
import shutil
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
    """A part is a channel or time point, with tiles of its own. Every named file is whole."""

    path: Path

    @classmethod
    def beside(cls, output: Path) -> "TileFolder":
        return cls(output.absolute().with_name(f"{output.name}.unfinished"))

    def fingerprint(self) -> str | None:
        """That of the job which an earlier run began here."""
        saved = _load_json(self.path / _FINGERPRINT)
        return saved if isinstance(saved, str) else None

    def begin(self, fingerprint: str, *, resume: bool, overwrite: bool) -> None:
        """Make the folder, or take up that of an earlier run of the same job."""
        with translated(self.path, "cannot be used"):
            if (self.path / _FINGERPRINT).is_file():
                if resume and self.fingerprint() == fingerprint:
                    return
                if not overwrite:
                    same = f"that {setting('resume')} would finish"
                    whose = "with another input or other options" if resume else same
                    raise FileError(
                        f"{self.path} holds a job {whose}; pass {setting('force')} to start afresh."
                    )
                self.remove()
            elif self.path.exists() and any(not file.name.startswith(".") for file in self.path.iterdir()):
                raise FileError(f"{self.path} is in the way; move it, or choose another output.")
            self.path.mkdir(exist_ok=True)
        _save_json(self.path / _FINGERPRINT, fingerprint)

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
        with StagedFiles(overwrite=True) as files, files.open(self.tile(part, tile)) as stream:
            np.save(stream, layers, allow_pickle=False)

    def _part(self, part: Shape) -> Path:
        return self.path / "-".join(map(str, ("part", *part)))


def _load_json(path: Path) -> Any:
    with translated(path, "cannot be read"):
        return json.loads(path.read_bytes()) if path.is_file() else None


def _save_json(path: Path, content: Any) -> None:
    with StagedFiles(overwrite=True) as files, files.open(path) as stream:
        stream.write(json.dumps(content).encode())
