"""The folder of a job that can be resumed, and the digest that keeps the tiles of different jobs apart."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxbid import io
from jaxbid.files.jobs import Job
from jaxbid.files.options import FileOptions
from jaxbid.io.spelling import setting

# These say where and how the work is done, and change no tile.
_IGNORED = {
    "save_psf",
    "plot",
    "std",
    "as_float",
    "force",
    "resume",
    "memory_limit",
    "workers",
    "scheduler",
    "given",
}


@contextmanager
def tile_folder(job: Job, options: FileOptions) -> Iterator[tuple[io.TileFolder, list[str]]]:
    """The folder of plans and finished tiles, and a note if it held another job's.

    It outlasts a failure if there is something in it to resume.
    """
    folder = io.TileFolder.beside(job.output)
    notes = folder.begin(_fingerprint(job.inputs, options), resume=options.resume, overwrite=options.force)
    try:
        yield folder, notes
    except BaseException as error:
        if not folder.has_tiles():
            folder.remove()
        elif isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"Interrupted; {setting('resume')} goes on from {folder.path}.") from None
        raise
    folder.remove()


def _fingerprint(sources: Sequence[Path], options: FileOptions) -> str:
    # Unlike `repr`, this sees the values of a model's arrays and the code of its functions.
    from dask.base import tokenize

    settings = {
        each.name: getattr(options, each.name) for each in fields(options) if each.name not in _IGNORED
    }
    settings |= {
        "psf": [_stamped(each) for each in options.psf],
        "mask": _stamped(options.mask),
        "noise_std": _stamped(options.noise_std),
    }
    return tokenize(version("jaxbid"), [_stamped(path) for path in sources], settings)


def _stamped(value: Any) -> Any:
    """The name of a file becomes its place, size and time of change. Anything else stays as it is."""
    if not isinstance(value, str | Path) or not os.path.lexists(path := io.file_of(Path(value))):
        return value
    members = path.rglob("*") if path.is_dir() else [path]
    # A sum, since a store's chunks are listed in no fixed order and are too many to sort.
    stamp = sum(status.st_size + status.st_mtime_ns for status in map(Path.stat, members))
    return str(Path(value).resolve()), stamp
