"""The one format of saved models and learned priors: a NumPy archive of plain numbers.

One array is a mark. Its name says what the others describe, and its value is the version of their layout.
"""

import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

Source = str | os.PathLike[str]
Kind = Literal["prior", "model"]

SUFFIX = ".npz"
# A prior's changes with the meaning of any array, and so with that of any feature. A model's changes when an
# older jaxbid would misread the file.
_VERSIONS = {"prior": 1, "model": 2}
_WRITERS = {"prior": "learn_prior", "model": "save"}
_MOST_ARRAYS = 2**14


def write_archive(stream: BinaryIO, kind: Kind, arrays: Mapping[str, Any]) -> None:
    if len(arrays) >= _MOST_ARRAYS:
        raise ValueError(f"it would hold more than {_MOST_ARRAYS} arrays")
    np.savez(stream, **{f"jaxbid_{kind}": np.array(_VERSIONS[kind]), **arrays})


def read_archive(path: Source, kind: Kind, most_bytes: int) -> tuple[int, dict[str, np.ndarray]]:
    """The version and the arrays. Call it under `refusing`. Sizes are checked before anything is unpacked."""
    limit = f"{most_bytes // 2**20} MiB" if most_bytes % 2**20 == 0 else f"{most_bytes} bytes"
    too_large = ValueError(
        f"it holds more than {limit}" + "; a higher max_bytes admits it" * (kind == "model")
    )
    if Path(path).stat().st_size > most_bytes:
        raise too_large
    if not Path(path).is_file():
        raise ValueError("it is not a regular file")
    with zipfile.ZipFile(path) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
        if len(members) > _MOST_ARRAYS:
            raise ValueError(f"it holds more than {_MOST_ARRAYS} arrays")
        if sum(each.file_size for each in members.values()) > most_bytes:
            raise too_large
        if f"jaxbid_{kind}" not in members:
            others = "".join(f", but by {_WRITERS[each]}" for each in _WRITERS if f"jaxbid_{each}" in members)
            raise ValueError(f"it was not written by {_WRITERS[kind]}{others}")
        version = _array(archive, members.pop(f"jaxbid_{kind}"))
        if version.shape or version.item() not in range(1, _VERSIONS[kind] + 1):
            advice = "; upgrade jaxbid" * bool(np.all(version > _VERSIONS[kind]))
            raise ValueError(
                f"its layout has version {version}, and this jaxbid reads {_VERSIONS[kind]}{advice}"
            )
        return int(version.item().real), {name: _array(archive, member) for name, member in members.items()}


@contextmanager
def refusing(path: Source, kind: Kind) -> Iterator[None]:
    """Turn whatever is wrong with the file into a `ValueError` that names it and its flaw."""
    try:
        yield
    except OSError as error:
        raise ValueError(f"The {kind} {path} cannot be read: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise ValueError(f"{path} is no usable {kind}: it is damaged, or is no NumPy archive.") from None
    except ValueError as error:
        raise ValueError(f"{path} is no usable {kind}: {str(error).rstrip('.')}.") from None


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    name = member.filename.removesuffix(".npy")
    # Python unpacks the other methods without a bound on what comes out.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile
    with archive.open(member) as stream:
        try:
            np.lib.format.read_magic(stream)
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        # The header is parsed as Python text, which fails in many ways.
        except Exception as error:
            raise zipfile.BadZipFile from error
        if dtype.kind not in "biufc":
            raise ValueError(f"its array {name!r} does not hold numbers")
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"it is damaged, for its array {name!r} is not of the size that it declares")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)
