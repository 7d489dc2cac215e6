"""The values that a page shows: overviews, read a window at a time, and crops of telling places."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.report.page.planes import Index, Layers, Planes
from jaxbid.report.page.selection import Selection
from jaxbid.report.page.subject import Box
from jaxbid.report.shrinking import block_means


class Samples(NamedTuple):
    """Each plane has a piece for each of `boxes`, of which the first is the whole frame."""

    boxes: list[Box]
    pieces: dict[Index, list[Layers]]


def sample(planes: Planes, selection: Selection, region: Box | None) -> Samples:
    frame = Box(0, 0, planes.width, planes.height)
    if selection.step == 1:
        return Samples([frame], {index: [planes.read(index, frame)] for index in selection.indices})
    overviews = {index: _overview(planes, index, selection.step) for index in selection.indices}
    change = np.sum([np.nan_to_num(each.pop("change")[..., 0]) for each in overviews.values()], axis=0)
    crops = _telling_places(change, selection, frame, region)
    pieces = {index: [each, *(planes.read(index, box) for box in crops)] for index, each in overviews.items()}
    return Samples([frame, *crops], pieces)


def _overview(planes: Planes, index: Index, step: int) -> Layers:
    """With a further layer, "change", of how much the restoration did at full size."""
    height, width = (-(-side // step) * step for side in planes.chunk())
    overview: Layers = {}
    for y, x in itertools.product(range(0, planes.height, height), range(0, planes.width, width)):
        layers = planes.read(index, Box(x, y, min(width, planes.width - x), min(height, planes.height - y)))
        layers["change"] = np.abs(layers["after"] - layers["before"]).mean(axis=-1, keepdims=True)
        for name, values in layers.items():
            means = block_means(values, step)
            if name not in overview:
                shape = -(-planes.height // step), -(-planes.width // step), values.shape[-1]
                overview[name] = np.empty(shape, values.dtype)
            overview[name][y // step :, x // step :][: len(means), : means.shape[1]] = means
    return overview


def _telling_places(
    change: Float[np.ndarray, "v u"], selection: Selection, frame: Box, region: Box | None
) -> list[Box]:
    """The middle of `region`, and then where most was changed: both gains and ringing show there."""
    from scipy import ndimage

    (height, width), step = selection.crop, selection.step
    rows, columns = (np.arange(n) * step + step // 2 for n in change.shape)
    tops = np.clip(rows - height // 2, 0, frame.height - height)[:, None]
    lefts = np.clip(columns - width // 2, 0, frame.width - width)[None, :]
    # Over half a crop, so that what has changed lies in its middle.
    score = change.astype(float)
    for axis, side in enumerate(selection.crop):
        score = ndimage.uniform_filter1d(score, max(side // (2 * step), 1), axis)
    # If nothing has changed, the middle of the frame wins.
    off_centre = np.hypot(*np.ix_(*((np.arange(n) + 0.5) / n - 0.5 for n in change.shape)))
    score = (score / (score.max() or 1) + 1e-3) * (1 - off_centre / 2)
    if region:
        score[(region.y + region.height // 2) // step, (region.x + region.width // 2) // step] = np.inf
    boxes = []
    while len(boxes) < selection.crops and score.max() > 0:
        row, column = np.unravel_index(score.argmax(), score.shape)
        boxes.append(box := Box(int(lefts[0, column]), int(tops[row, 0]), width, height))
        score[(np.abs(tops - box.y) < height) & (np.abs(lefts - box.x) < width)] = 0
        # Neighbours would tell the same story.
        score[(np.abs(tops - box.y) < 2 * height) & (np.abs(lefts - box.x) < 2 * width)] /= 2
    return boxes
