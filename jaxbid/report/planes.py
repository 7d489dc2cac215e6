"""Which values of a result a page shows: its planes, an overview of each, and crops at full size.

An array of any axes is read as flat pictures, the right way up, a window at a time. A signal is a picture of
one row.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxbid import io
from jaxbid.report import display
from jaxbid.report.display import block_means
from jaxbid.report.summary import Rectangle, Subject

# A plane's place along each of the stacked axes.
Index = tuple[int, ...]
# By layer: "before", "after" and perhaps "std".
Layers = dict[str, Float[np.ndarray, "..."]]

# Planes are left out before any is shrunk, until this few are left.
_FEWEST_PLANES = 12
_MOST_PLANES = 256
# Channels are the last to be left out, unless there are more than this, as in a spectrum.
_KEPT_CHANNELS = 8
# Browsers refuse pictures with a much longer side.
_LONGEST_SIDE = 16384
_MOST_CROPS = 6
_LEAST_CROP, _LARGEST_CROP = 256**2, 640**2


class Planes:
    """`stacked` has the positions of the axes that are gone through with sliders."""

    def __init__(self, subject: Subject) -> None:
        self._subject, picture, shape = subject, subject.picture, subject.picture.pixels.shape
        self._flat = subject.spatial[-2:]
        self._colour = (picture.axes.index("S"),) if display.is_in_colour(picture, subject.spatial) else ()
        self.is_signal, self.channels = len(self._flat) == 1, 3 if self._colour else 1
        self.layer_count = 2 if subject.std is None else 3
        self.height, self.width = 1 if self.is_signal else shape[self._flat[0]], shape[self._flat[-1]]
        self.stacked = tuple(
            axis for axis, n in enumerate(shape) if n > 1 and axis not in self._flat + self._colour
        )
        self.lengths = tuple(shape[axis] for axis in self.stacked)
        self.is_channel = tuple(picture.axes[axis] in "CS" for axis in self.stacked)

    def chunk(self) -> tuple[int, int]:
        """The height and the width of a window that is cheap to read."""
        chunks = io.chunks_for(self._subject.picture.pixels, self._flat)
        return 1 if self.is_signal else chunks[self._flat[0]], chunks[self._flat[-1]]

    def read(self, index: Index, box: Rectangle) -> Layers:
        """Each has rows, columns and channels, and is NaN where there is no value."""
        subject, picture = self._subject, self._subject.picture
        before, after = (self._window(each, index, box) for each in (picture.pixels, subject.restored))
        layers = {"before": _as_floats(before), "after": _as_floats(after)}
        if picture.no_data is not None:
            is_hole = io.is_no_data(before, picture.no_data)
            layers = {name: np.where(is_hole, np.nan, values) for name, values in layers.items()}
        if self._colour:
            layers = {name: display.as_rgb(values, picture) for name, values in layers.items()}
        if subject.std is not None:
            layers["std"] = _as_floats(self._window(subject.std, index, box)).mean(axis=-1, keepdims=True)
        return layers

    def are_unchanged(self) -> bool:
        """Whether the result is the input, but for rounding and for pixels without a value."""
        height, width = self.chunk()
        corners = range(0, self.height, height), range(0, self.width, width)
        for *index, y, x in itertools.product(*map(range, self.lengths), *corners):
            box = Rectangle(x, y, min(width, self.width - x), min(height, self.height - y))
            layers = self.read(tuple(index), box)
            if np.any(np.abs(layers["after"] - layers["before"]) > 1e-6 * np.abs(layers["before"])):
                return False
        return True

    def _window(self, array: Any, index: Index, box: Rectangle) -> Real[np.ndarray, "y x channels"]:
        is_flipped = display.is_from_bottom(self._subject.picture)
        top = self.height - box.y - box.height if is_flipped else box.y
        spans = slice(top, top + box.height), slice(box.x, box.x + box.width)
        window = dict(zip(self._flat, spans[-len(self._flat) :], strict=True))
        window |= dict.fromkeys(self._colour, slice(None))
        places = dict(zip(self.stacked, index, strict=True)) | window
        values = np.asarray(array[tuple(places.get(axis, 0) for axis in range(array.ndim))])
        values = values.transpose([sorted(window).index(axis) for axis in window])
        return values.reshape(box.height, box.width, -1)[:: -1 if is_flipped else 1]


def _as_floats(values: Real[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    floats = values.astype(np.promote_types(values.dtype, np.float32))
    floats[np.isinf(floats)] = np.nan
    return floats


@dataclass(frozen=True)
class Selection:
    """Of each plane, an overview with a pixel for `step` by `step`, and `crops` at full size.

    Attributes:
        places: Those that are shown along each stacked axis.
        crop: The height and the width of each crop.
    """

    places: tuple[tuple[int, ...], ...]
    step: int = 1
    crops: int = 0
    crop: tuple[int, int] = (0, 0)

    @property
    def indices(self) -> list[Index]:
        return list(itertools.product(*self.places))


def select(planes: Planes, pixels: int) -> Selection:
    height, width = planes.height, planes.width
    fewest = min(_FEWEST_PLANES, max(1, pixels // (2 * _LEAST_CROP)))
    places = _thinned(planes, min(max(pixels // (height * width), fewest), _MOST_PLANES))
    share = pixels // math.prod(map(len, places))
    longest = math.inf if planes.is_signal else _LONGEST_SIDE
    if height * width <= share and max(height, width) <= longest:
        return Selection(places)

    def overview(step: int) -> int:
        return -(-height // step) * -(-width // step)

    steps = itertools.count(max(2, math.ceil(max(height, width) / longest)))
    step = next(step for step in steps if overview(step) <= max(share // 2, 1))
    rest = max(share - overview(step), 1)
    crops = min(max(rest // (2 * _LEAST_CROP), 1), _MOST_CROPS)
    area = min(rest // crops, _LARGEST_CROP)
    rows = min(height, max(math.isqrt(area), area // width), longest)
    return Selection(places, step, crops, (int(rows), int(min(width, area // rows, longest))))


def _thinned(planes: Planes, most: int) -> tuple[tuple[int, ...], ...]:
    """Evenly spaced, and taken from the longest axis first."""
    counts = [min(length, most) for length in planes.lengths]

    def spare(axis: int) -> tuple[bool, int]:
        return counts[axis] > (_KEPT_CHANNELS if planes.is_channel[axis] else 1), counts[axis]

    while math.prod(counts) > most:
        counts[max(range(len(counts)), key=spare)] -= 1
    return tuple(
        tuple(int(place) for place in (np.arange(count) + 0.5) * length / count)
        for count, length in zip(counts, planes.lengths, strict=True)
    )


class Samples(NamedTuple):
    """Each plane has a piece for each of `boxes`, of which the first is the whole frame."""

    boxes: list[Rectangle]
    pieces: dict[Index, list[Layers]]


def sample(planes: Planes, selection: Selection, region: Rectangle | None) -> Samples:
    frame = Rectangle(0, 0, planes.width, planes.height)
    if selection.step == 1:
        return Samples([frame], {index: [planes.read(index, frame)] for index in selection.indices})
    overviews = {index: _overview(planes, index, selection.step) for index in selection.indices}
    change = np.sum([np.nan_to_num(each.pop("change")[..., 0]) for each in overviews.values()], axis=0)
    crops = _crops(change, selection, frame, region)
    pieces = {index: [each, *(planes.read(index, box) for box in crops)] for index, each in overviews.items()}
    return Samples([frame, *crops], pieces)


def _overview(planes: Planes, index: Index, step: int) -> Layers:
    """With a further layer, "change", of how much the restoration did at full size."""
    height, width = (-(-side // step) * step for side in planes.chunk())
    overview: Layers = {}
    for y, x in itertools.product(range(0, planes.height, height), range(0, planes.width, width)):
        layers = planes.read(
            index, Rectangle(x, y, min(width, planes.width - x), min(height, planes.height - y))
        )
        layers["change"] = np.abs(layers["after"] - layers["before"]).mean(axis=-1, keepdims=True)
        for name, values in layers.items():
            means = block_means(values, step)
            if name not in overview:
                shape = -(-planes.height // step), -(-planes.width // step), values.shape[-1]
                overview[name] = np.empty(shape, values.dtype)
            overview[name][y // step :, x // step :][: len(means), : means.shape[1]] = means
    return overview


def _crops(
    change: Float[np.ndarray, "v u"], selection: Selection, frame: Rectangle, region: Rectangle | None
) -> list[Rectangle]:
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
        boxes.append(box := Rectangle(int(lefts[0, column]), int(tops[row, 0]), width, height))
        score[(np.abs(tops - box.y) < height) & (np.abs(lefts - box.x) < width)] = 0
        # Neighbours would tell the same story.
        score[(np.abs(tops - box.y) < 2 * height) & (np.abs(lefts - box.x) < 2 * width)] /= 2
    return boxes
