"""Where a map had no data, its result has none; and nowhere else."""

from typing import Any

import numpy as np

from jaxbid.io.annotations import Bool, Float, Real
from jaxbid.io.picture import Picture
from jaxbid.io.piecewise.arrays import OnDisk, Window


def is_no_data(pixels: Real[Any, "*shape"], no_data: float) -> Bool[Any, "*shape"]:
    return np.isnan(pixels) if np.isnan(no_data) else pixels == no_data


class WithHoles(OnDisk):
    """Restored `values`, with the no-data value of `source` put back."""

    def __init__(self, values: Float[Any, "..."], source: Picture, *, is_rounded: bool) -> None:
        super().__init__(values.shape, values.dtype)
        assert source.no_data is not None
        self.values, self.before, self.no_data = values, source.pixels, source.no_data
        self.white = source.white if is_rounded else None

    def read(self, window: Window) -> Float[np.ndarray, "..."]:
        values, no_data = self.values[window], self.no_data
        if self.white is None:
            values = np.where(values == no_data, np.nextafter(values, np.inf), values)
        else:
            # A value that would be rounded or clipped to it moves one step aside.
            low = int(np.iinfo(self.before.dtype).min)
            goes_up = (no_data == low) | ((values >= no_data) & (no_data != self.white))
            collides = np.clip(np.rint(values), low, self.white) == no_data
            values = np.where(collides, np.where(goes_up, no_data + 1, no_data - 1), values)
        return np.where(is_no_data(self.before[window], no_data), no_data, values)
