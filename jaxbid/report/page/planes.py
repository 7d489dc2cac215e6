"""An array of any axes as flat pictures, the right way up. A signal is a picture of one row."""

import itertools
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float, Real
from jaxbid.report import appearance
from jaxbid.report.page.subject import Box, Subject

# A plane's place along each of the stacked axes.
Index = tuple[int, ...]
# By layer: "before", "after" and perhaps "std".
Layers = dict[str, Float[np.ndarray, "..."]]


class Planes:
    """`stacked` has the positions of the axes that are gone through with sliders."""

    def __init__(self, subject: Subject) -> None:
        self._subject, picture, shape = subject, subject.picture, subject.picture.pixels.shape
        self._flat = subject.spatial[-2:]
        self._colour = (picture.axes.index("S"),) if appearance.is_in_colour(picture, subject.spatial) else ()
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

    def read(self, index: Index, box: Box) -> Layers:
        """Each has rows, columns and channels, and is NaN where there is no value."""
        subject, picture = self._subject, self._subject.picture
        before, after = (self._window(each, index, box) for each in (picture.pixels, subject.restored))
        layers = {"before": _as_floats(before), "after": _as_floats(after)}
        if picture.no_data is not None:
            is_hole = io.is_no_data(before, picture.no_data)
            layers = {name: np.where(is_hole, np.nan, values) for name, values in layers.items()}
        if self._colour:
            layers = {name: appearance.as_rgb(values, picture) for name, values in layers.items()}
        if subject.std is not None:
            layers["std"] = _as_floats(self._window(subject.std, index, box)).mean(axis=-1, keepdims=True)
        return layers

    def are_unchanged(self) -> bool:
        """Whether the result is the input, but for rounding and for pixels without a value."""
        height, width = self.chunk()
        corners = range(0, self.height, height), range(0, self.width, width)
        for *index, y, x in itertools.product(*map(range, self.lengths), *corners):
            box = Box(x, y, min(width, self.width - x), min(height, self.height - y))
            layers = self.read(tuple(index), box)
            if np.any(np.abs(layers["after"] - layers["before"]) > 1e-6 * np.abs(layers["before"])):
                return False
        return True

    def _window(self, array: Any, index: Index, box: Box) -> Real[np.ndarray, "y x channels"]:
        is_flipped = appearance.is_from_bottom(self._subject.picture)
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
