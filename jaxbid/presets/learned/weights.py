"""The weights of a learned prior, and their file."""

import functools
import math
from collections.abc import Mapping
from importlib import resources
from typing import Any, BinaryIO

import numpy as np

from jaxbid.io.archive import SUFFIX, Source, read_archive, refusing, write_archive

Weights = Mapping[str, Any]

# The network's inputs, and the numbers that it sets for each sweep, and for the fit besides those of experts.
CLUES, PER_SWEEP, PER_FIT = 11, 6, 4
# The steps in a sweep, and the passes over the data in a step under a wide PSF. These are not learned.
COUNTS = ("steps", "passes")
# These keep a foreign file from taking all the memory or all the time.
_MOST_BYTES, _MOST_STEPS, _MOST_FILTERS = 2**20, 400, 128


def write_weights(stream: BinaryIO, weights: Weights) -> None:
    write_archive(stream, "prior", weights)


def read_weights(path: Source) -> Weights:
    """Raises a `ValueError` that names the file and its flaw."""
    with refusing(path, "prior"):
        _check(arrays := read_archive(path, "prior", _MOST_BYTES))
    return arrays


@functools.cache
def shipped() -> Weights:
    with resources.as_file(resources.files("jaxbid.presets.learned") / f"default{SUFFIX}") as path:
        return read_weights(path)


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
        if arrays[name].dtype.kind not in "fiu":
            raise ValueError(f"its array {name!r} does not hold real numbers")
        if not np.isfinite(arrays[name]).all():
            raise ValueError(f"its array {name!r} has NaN or infinite values")
    if unknown := arrays.keys() - shapes.keys():
        raise ValueError(f"it has the unknown array {min(unknown)!r}")
    counts = [int(arrays[name]) for name in COUNTS]
    if min(counts) < 1 or math.prod(counts) * sweeps > _MOST_STEPS:
        raise ValueError(f"it must ask for 1 to {_MOST_STEPS} steps")
    if max(filters, colours, experts) > _MOST_FILTERS:
        raise ValueError(f"it has more than {_MOST_FILTERS} filters or experts")
