"""A first look at every frame: how much detail it has, and which one is to be the reference."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxbid.measure.pixels import Pixels
from jaxbid.measure.registration import ALIKE, binning, located
from jaxbid.measure.statistics import binned, finest_noise, patched, steepness
from jaxbid.restore.burst.source import Burst
from jaxbid.restore.request import Request
from jaxbid.runtime.progress import Report

# So many frames, spread over the burst, vote on whether a reference shows the burst's scene.
_VOTERS = 7
_THUMBNAIL = 192


class Survey(NamedTuple):
    """`order` has the reference first, and then the others by their detail. `omissions` says why not all."""

    order: list[int]
    omissions: dict[int, str]


def survey(burst: Burst, report: Report) -> Survey:
    shapes, details, count = [], [], len(burst.names)
    for index in range(count):
        request = burst.request(index)
        shapes.append(request.image.shape)
        details.append(_detail(_grey(request)))
        report((index + 1) / count, "reading the frames")
    usual = Counter(shapes).most_common(1)[0][0]
    omissions = {
        index: f"is {_described(shape)}, while the burst is {_described(usual)}"
        for index, shape in enumerate(shapes)
        if shape != usual
    }
    fitting = [index for index in range(count) if index not in omissions]
    order = sorted(fitting, key=lambda index: -details[index])
    reference = _elected(burst, order, fitting[:: -(-len(fitting) // _VOTERS)])
    return Survey([reference, *(index for index in order if index != reference)], omissions)


def _elected(burst: Burst, order: list[int], voters: list[int]) -> int:
    """The sharpest frame that half of the voters resemble, since a stray picture may well be sharper."""
    thumbnails: dict[int, Pixels] = {}

    def thumbnail(index: int) -> Pixels:
        if index not in thumbnails:
            grey = patched(_grey(burst.request(index)))
            thumbnails[index] = binned(grey, binning(grey.shape, _THUMBNAIL))
        return thumbnails[index]

    votes = {}
    for candidate in (index for rank, index in enumerate(order) if rank < _VOTERS or index in voters):
        others, votes[candidate] = [index for index in voters if index != candidate], 0
        for voter in others:
            votes[candidate] += located(thumbnail(candidate), thumbnail(voter))[1] > ALIKE
            if 2 * votes[candidate] >= len(others):
                return candidate
    return max(votes, key=votes.__getitem__)


def _grey(request: Request) -> Pixels:
    values, weight, _ = request.read(tuple(map(slice, request.frame)))
    return values.mean(0) if weight is None else np.where(weight.min(0) > 0, values.mean(0), np.nan)


def _detail(grey: Pixels) -> float:
    """The power of fine steps against that of coarse ones, which exposure does not change, less the noise."""
    if grey.ndim != 2 or min(grey.shape) < 8:
        return 0.0
    whole = patched(grey)
    fine = binned((whole - whole.mean()) / (np.ptp(whole) or 1), 2)
    noise = 4 * finest_noise(fine) ** 2
    signal = max(steepness(fine) ** 2 - noise, 0)
    return float(np.isfinite(grey).mean()) * signal / (steepness(binned(fine, 8)) ** 2 + 4 * noise + 1e-30)


def _described(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape[1:])) + f" with {shape[0]} channels" * (shape[0] > 1)
