"""A digest of all that decides a tile's values, so that tiles of different jobs are never mixed."""

import os
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxbid import io
from jaxbid.files.options import Options

# These say where and how the work is done, and change no tile.
_IGNORED = {
    "save_psf",
    "plot",
    "as_float",
    "force",
    "resume",
    "memory_limit",
    "workers",
    "scheduler",
    "given",
}


def fingerprint(sources: Sequence[Path], options: Options) -> str:
    # Unlike `repr`, this sees the values of a model's arrays and the code of its functions.
    from dask.base import tokenize

    settings = {name: value for name, value in vars(options).items() if name not in _IGNORED}
    settings |= {
        "std": options.std is not None,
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
