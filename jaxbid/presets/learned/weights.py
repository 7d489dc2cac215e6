"""The file of a learned prior: a NumPy archive of plain numbers, with the version of its layout."""

import functools
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

Weights = Mapping[str, Any]
Source = str | os.PathLike[str]

SUFFIX = ".npz"
# The network's inputs, and the numbers that it sets for each sweep, and for the fit besides those of experts.
CLUES, PER_SWEEP, PER_FIT = 11, 6, 4
# The steps in a sweep, and the passes over the data in a step under a wide PSF. These are not learned.
COUNTS = ("steps", "passes")
# It changes with the meaning of any array, and so with that of any clue.
_VERSION, _MARK = 1, "jaxbid_prior"
# These keep a foreign file from taking all the memory or all the time.
_MOST_BYTES, _MOST_STEPS, _MOST_FILTERS = 2**20, 400, 128


def write_weights(stream: BinaryIO, weights: Weights) -> None:
    np.savez(stream, **{_MARK: np.array(_VERSION), **weights})


def read_weights(path: Source) -> Weights:
    """Raises a `ValueError` that names the file and its flaw."""
    try:
        arrays = _arrays(Path(path))
        if _MARK not in arrays:
            raise ValueError("it was not written by learn_prior")
        if (version := arrays.pop(_MARK).tolist()) != _VERSION:
            raise ValueError(f"its layout has version {version}, and this jaxbid reads {_VERSION}")
        _check(arrays)
    except OSError as error:
        raise ValueError(f"The prior {path} cannot be read: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise ValueError(f"{path} is no usable prior: it is damaged, or is no NumPy archive.") from None
    except ValueError as error:
        raise ValueError(f"{path} is no usable prior: {str(error).rstrip('.')}.") from None
    return arrays


@functools.cache
def shipped(name: str) -> Weights:
    with resources.as_file(resources.files("jaxbid.presets.learned") / f"{name}{SUFFIX}") as path:
        return read_weights(path)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    """Sizes are checked as they are declared, before anything is unpacked."""
    arrays, too_large = {}, ValueError(f"it holds more than {_MOST_BYTES // 2**20} MiB")
    if path.stat().st_size > _MOST_BYTES:
        raise too_large
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise too_large
        for member in archive.infolist():
            with archive.open(member) as stream:
                np.lib.format.read_magic(stream)
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                name = member.filename.removesuffix(".npy")
                if dtype.kind not in "fiu":
                    raise ValueError(f"its array {name!r} does not hold real numbers")
                if math.prod(shape) > _MOST_BYTES:
                    raise too_large
                stream.seek(0)
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays


def _check(arrays: Weights) -> None:
    def count(name: str) -> int:
        return max((1, *np.shape(arrays.get(name, 0))[:1]))

    filters, colours, experts, sweeps = map(count, ("filters", "colour_filters", "tails", "each_sweep"))
    inputs = 1 + CLUES + (hidden := count("hidden_bias"))
    shapes = {
        "filters": (filters, 24),
        "colour_filters": (colours, 8),
        "tails": (experts,),
        "hidden_bias": (hidden,),
        "each_sweep": (sweeps, inputs, PER_SWEEP),
        "pooling": (experts, filters),
        "colour_pooling": (experts, colours),
        "experts": (2, sweeps, experts),
        "hidden": (CLUES, hidden),
        "every_sweep": (inputs, PER_SWEEP),
        "whole": (inputs, PER_FIT + 2 * experts),
        **dict.fromkeys(COUNTS, ()),
    }
    for name, shape in shapes.items():
        if name not in arrays:
            raise ValueError(f"it lacks the array {name!r}")
        if arrays[name].shape != shape:
            raise ValueError(f"its array {name!r} has the shape {arrays[name].shape}, not {shape}")
        if not np.isfinite(arrays[name]).all():
            raise ValueError(f"its array {name!r} has NaN or infinite values")
    if unknown := arrays.keys() - shapes.keys():
        raise ValueError(f"it has the unknown array {min(unknown)!r}")
    counts = [int(arrays[name]) for name in COUNTS]
    if min(counts) < 1 or math.prod(counts) * sweeps > _MOST_STEPS:
        raise ValueError(f"it must ask for 1 to {_MOST_STEPS} steps")
    if max(filters, colours, experts) > _MOST_FILTERS:
        raise ValueError(f"it has more than {_MOST_FILTERS} filters or experts")
