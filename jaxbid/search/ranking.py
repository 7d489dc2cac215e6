"""The few PSFs that a user may choose among, once the search has ended."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxbid.measure.kernels import likeness, resized
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.search.contest import Standing

_MOST = 4
# Two PSFs whose correlation is above this give pictures that nobody can tell apart.
_ALIKE = 0.98


class Finalist(NamedTuple):
    """With a `grid` of PSFs, the standing holds the one at the centre."""

    standing: Standing
    grid: PSFGrid | None = None


def distinct(ranked: Iterable[Finalist]) -> list[Finalist]:
    """The first few, without any that is like one before it."""
    kept: list[Finalist] = []
    for finalist in ranked:
        if len(kept) < _MOST and not any(_are_alike(finalist, each) for each in kept):
            kept.append(finalist)
    return kept


def _are_alike(one: Finalist, other: Finalist) -> bool:
    first, second = one.standing.candidate, other.standing.candidate
    if first.curve != second.curve or one.grid is not other.grid:
        return False
    shape = tuple(np.maximum(first.psf.shape, second.psf.shape).tolist())
    return likeness(resized(first.psf, shape), resized(second.psf, shape)) > _ALIKE
