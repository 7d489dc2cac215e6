"""From values to brightness. Before and after share one mapping, or the comparison would flatter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.report import appearance
from jaxbid.report.page.planes import Layers
from jaxbid.report.page.subject import Subject

# Percentiles are taken from about this many values.
_ENOUGH = 2**21
# A picture that lies nearly all in this share of its range, as a star field does, is stretched.
_FAINT = 0.1
_FAINTEST = 1e-3


@dataclass(frozen=True)
class Levels:
    """`low` is black and `high` white. With a `knee`, an asinh curve is linear up to that share of them."""

    low: float
    high: float
    knee: float | None = None

    def __call__(self, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """From 0 to 1; NaN stays."""
        shares = (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)
        return shares if self.knee is None else np.arcsinh(shares / self.knee) / np.arcsinh(1 / self.knee)


def of_pictures(subject: Subject, pieces: Sequence[Layers]) -> Levels:
    picture = subject.picture
    if appearance.is_for_display(picture, subject.spatial, subject.gamma != "linear"):
        return Levels(0.0, float(picture.white or 1))
    low, bulk, peak = _percentiles(pieces, "before", (0.1, 95, 99.99))
    # Not the very lowest of the result, or a few dark rings would turn the sky grey.
    dark, high = _percentiles(pieces, "after", (1, 99.99))
    low, high = _spread(min(low, dark), max(peak, high))
    knee = max((bulk - low) / (high - low), _FAINTEST)
    # A raw photograph holds light, which a screen would show too dark.
    is_raw = picture.colour == "rgb" and picture.encoding == "linear"
    return Levels(low, high, min(knee, _FAINT) if knee < _FAINT or is_raw else None)


def of_signals(pieces: Sequence[Layers]) -> Levels:
    lows, highs = zip(*(_percentiles(pieces, name, (0, 100)) for name in ("before", "after")), strict=True)
    return Levels(*_spread(min(lows), max(highs)))


def of_errors(pieces: Sequence[Layers]) -> Levels:
    return Levels(*_spread(0.0, *_percentiles(pieces, "std", (99.9,))))


def _spread(low: float, high: float) -> tuple[float, float]:
    return low, high if high > low else low + max(abs(low), 1.0)


def _percentiles(pieces: Sequence[Layers], name: str, ranks: Sequence[float]) -> list[float]:
    # A stride that is prime to 6 meets every colour, and both columns of a mosaic.
    stride = sum(each[name].size for each in pieces) // _ENOUGH // 6 * 6 + 1
    values = np.concatenate([each[name].ravel()[::stride] for each in pieces])
    values = values[~np.isnan(values)]
    return np.percentile(values if values.size else [0.0], ranks).tolist()
