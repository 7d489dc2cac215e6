"""The pictures of a page, made to fit a number of bytes: planes and PSFs, their brightness and encoding.

Before and after share one mapping to brightness, or the comparison would flatter the result.
"""

import base64
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
from jaxtyping import Float
from PIL import Image

from jaxbid import io
from jaxbid.psf.sampling import cut
from jaxbid.report import display, printable
from jaxbid.report.figure import bright_shape, grid_panel, psf_panel
from jaxbid.report.planes import Index, Layers, Planes, Samples, Selection, sample, select
from jaxbid.report.summary import Subject, describe_size

# Of each layer, no more values than this are held in memory, or drawn as a curve.
_MOST_VALUES, _MOST_POINTS = 3 * 2**22, 2**17
# Few pictures take fewer bytes for a pixel as JPEG, or for a value as PNG.
_BEST_JPEG, _BEST_PNG = 0.15, 0.25
_FEWEST_PIXELS = 32**2
_THUMBNAIL_SIDE = 112
_AXIS_NAMES = {"Z": "Z", "T": "Time", "C": "Channel", "S": "Channel"}

# Percentiles are taken from about this many values.
_ENOUGH = 2**21
# A picture that lies nearly all in this share of its range, as a star field does, is stretched.
_FAINT = 0.1
_FAINTEST = 1e-3

# A smaller PSF is framed in black, so that a point looks like one; a larger is shrunk.
_SHORTEST_SIDE, _LONGEST_SIDE = 15, 320
_MARGIN = 2

# From dark to light, for PSFs and error bars.
HEAT = ((0, 0, 0), (62, 20, 110), (178, 48, 110), (248, 132, 72), (255, 248, 200))
# Curves are rounded to this many steps.
CURVE_STEPS = 4000
_JPEG_QUALITY = 92
_PALETTE = np.transpose(
    [np.interp(np.linspace(0, len(HEAT) - 1, 256), range(len(HEAT)), part) for part in np.transpose(HEAT)]
)


@dataclass(frozen=True)
class _Levels:
    """`low` is black and `high` white. With a `knee`, an asinh curve is linear up to that share of them."""

    low: float
    high: float
    knee: float | None = None

    def __call__(self, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """From 0 to 1; NaN stays."""
        shares = (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)
        return shares if self.knee is None else np.arcsinh(shares / self.knee) / np.arcsinh(1 / self.knee)


def pictures(subject: Subject, budget: int) -> dict[str, Any]:
    """The first that fits of: whole and exact; as JPEG; with fewer planes; shrunk, with crops."""
    planes = Planes(subject)
    most = _MOST_POINTS if planes.is_signal else _MOST_VALUES // planes.channels
    allowed = max(min(most, int(budget / (planes.layer_count * _BEST_JPEG))), _FEWEST_PIXELS)
    while True:
        selection = select(planes, allowed)
        samples = sample(planes, selection, subject.region)
        pixels = sum(piece["after"][..., 0].size for each in samples.pieces.values() for piece in each)
        scales = _scales(subject, planes, samples)
        may_be_exact = pixels * planes.channels * planes.layer_count * _BEST_PNG < budget
        size = math.inf
        for is_exact in [True] if planes.is_signal else [True, False] if may_be_exact else [False]:
            found = _encoded(subject, planes, selection, samples, scales, is_exact)
            if (size := len(as_json(found))) <= budget or allowed <= _FEWEST_PIXELS:
                return found
        allowed = max(int(0.95 * min(pixels, allowed) * budget / size), _FEWEST_PIXELS)
        del samples


def _scales(subject: Subject, planes: Planes, samples: Samples) -> dict[Index, dict[str, _Levels]]:
    """By plane and layer. All planes of a channel have the same."""
    channels: dict[Index, list[Index]] = defaultdict(list)
    for index in samples.pieces:
        channel = tuple(place for place, is_own in zip(index, planes.is_channel, strict=True) if is_own)
        channels[channel].append(index)
    scales = {}
    for indices in channels.values():
        pieces = [piece for index in indices for piece in samples.pieces[index]]
        both = _signal_levels(pieces) if planes.is_signal else _picture_levels(subject, pieces)
        scale = {"before": both, "after": both}
        if subject.std is not None:
            # A signal's error bars are drawn around it.
            scale["std"] = _Levels(0.0, both.high - both.low) if planes.is_signal else _error_levels(pieces)
        scales |= dict.fromkeys(indices, scale)
    return scales


def _encoded(
    subject: Subject,
    planes: Planes,
    selection: Selection,
    samples: Samples,
    scales: dict[Index, dict[str, _Levels]],
    is_exact: bool,
) -> dict[str, Any]:
    def piece(layers: Layers, scale: dict[str, _Levels]) -> dict[str, Any]:
        return {
            name: _curve(scale[name](values))
            if planes.is_signal
            else _data_url(scale[name](values), is_exact=is_exact, as_heat=name == "std")
            for name, values in layers.items()
        }

    # Planes that share their PSFs name the same item of `psfs`.
    numbers: dict[Index, int] = {}
    shown, psfs = [], []
    for index, pieces in samples.pieces.items():
        places, scale = dict(zip(planes.stacked, index, strict=True)), scales[index]
        if (key := tuple(places.get(axis, 0) for axis in subject.psf_axes)) not in numbers:
            numbers[key] = len(psfs)
            psfs.append(_plane_psfs(subject, places))
        shown.append(
            {
                "pieces": [piece(layers, scale) for layers in pieces],
                "psfs": numbers[key],
                "levels": {name: [each.low, each.high] for name, each in scale.items()},
                "knee": scale["after"].knee,
                "hasGaps": bool(np.isnan(pieces[0]["before"]).any()),
            }
        )
    return {
        "isSignal": planes.is_signal,
        "step": selection.step,
        "boxes": [box._asdict() for box in samples.boxes],
        "region": subject.region and subject.region._asdict(),
        "axes": [_slider(subject, *each) for each in zip(planes.stacked, selection.places, strict=True)],
        "planes": shown,
        "psfs": psfs,
        "thumbnail": None if planes.is_signal else _thumbnail(samples, scales),
        "reductions": _reductions(planes, selection, samples, is_exact),
    }


def _slider(subject: Subject, axis: int, places: tuple[int, ...]) -> dict[str, Any]:
    picture = subject.picture
    letter, length = picture.axes[axis], picture.pixels.shape[axis]
    names = picture.channel_names if letter == "C" and len(picture.channel_names) == length else ()
    return {
        "name": _AXIS_NAMES.get(letter, "Plane"),
        "labels": [f"{at + 1} of {length}" + (f": {printable(names[at])}" if names else "") for at in places],
        "isChannel": letter in "CS",
        "start": len(places) // 2 if letter in "ZQ" else 0,
    }


def _thumbnail(samples: Samples, scales: dict[Index, dict[str, _Levels]]) -> str:
    index = list(samples.pieces)[len(samples.pieces) // 2]
    small = display.shrunk(samples.pieces[index][0]["after"], _THUMBNAIL_SIDE)
    return _data_url(scales[index]["after"](small), is_exact=False)


def _reductions(planes: Planes, selection: Selection, samples: Samples, is_exact: bool) -> list[str]:
    """What the page has less of than the result."""
    shown, count, crops = len(samples.pieces), math.prod(planes.lengths), len(samples.boxes) - 1
    frames = "the numbered frame is" if crops == 1 else f"the {crops} numbered frames are"
    sentences = {
        f"To keep the page small, it has {shown:,} of the {count:,} planes.": shown < count,
        f"The overview is shrunk {selection.step} times; only {frames} at full size.": crops > 0,
        "The pictures are compressed as JPEG here, both alike.": not is_exact,
    }
    return [sentence for sentence, holds in sentences.items() if holds]


def _picture_levels(subject: Subject, pieces: Sequence[Layers]) -> _Levels:
    picture = subject.picture
    if display.is_for_display(picture, subject.spatial, subject.gamma != "linear"):
        return _Levels(0.0, float(picture.white or 1))
    low, bulk, peak = _percentiles(pieces, "before", (0.1, 95, 99.99))
    # Not the very lowest of the result, or a few dark rings would turn the sky grey.
    dark, high = _percentiles(pieces, "after", (1, 99.99))
    low, high = _spread(min(low, dark), max(peak, high))
    knee = max((bulk - low) / (high - low), _FAINTEST)
    # A raw photograph holds light, which a screen would show too dark.
    is_raw = picture.colour == "rgb" and picture.encoding == "linear"
    return _Levels(low, high, min(knee, _FAINT) if knee < _FAINT or is_raw else None)


def _signal_levels(pieces: Sequence[Layers]) -> _Levels:
    lows, highs = zip(*(_percentiles(pieces, name, (0, 100)) for name in ("before", "after")), strict=True)
    return _Levels(*_spread(min(lows), max(highs)))


def _error_levels(pieces: Sequence[Layers]) -> _Levels:
    return _Levels(*_spread(0.0, *_percentiles(pieces, "std", (99.9,))))


def _spread(low: float, high: float) -> tuple[float, float]:
    return low, high if high > low else low + max(abs(low), 1.0)


def _percentiles(pieces: Sequence[Layers], name: str, ranks: Sequence[float]) -> list[float]:
    # A stride that is prime to 6 meets every colour, and both columns of a mosaic.
    stride = sum(each[name].size for each in pieces) // _ENOUGH // 6 * 6 + 1
    values = np.concatenate([each[name].ravel()[::stride] for each in pieces])
    values = values[~np.isnan(values)]
    return np.percentile(values if values.size else [0.0], ranks).tolist()


def _plane_psfs(subject: Subject, places: Mapping[int, int]) -> list[dict[str, Any]]:
    """Of the plane at `places`, by axis. Colours that have a PSF each are shown together."""
    lengths = zip(subject.psf_axes, subject.psfs.shape, strict=False)
    indices = list(
        itertools.product(*([places[axis]] if axis in places else range(n) for axis, n in lengths))
    )
    found = []
    for number, index in enumerate(indices, 1):
        psf, prefix = subject.psfs[index], f"Colour {number}: " * (len(indices) > 1)
        if subject.centres:
            panel = grid_panel(io.PSFGrid(psf, subject.centres), display.is_from_bottom(subject.picture))
            found.append(_figure(prefix + panel.title, "", panel.values, panel.from_bottom))
        else:
            found += psf_figures(subject, psf, prefix + "PSF")
    return found


def candidate_psfs(subject: Subject) -> list[list[dict[str, Any]]]:
    """All at one scale, so that their sizes can be compared."""
    shapes = [bright_shape(each.psf) for each in subject.candidates]
    common = [max(sides) + 2 * _MARGIN for sides in zip(*shapes, strict=True)]
    padding = [(side // 2, side // 2) for side in common]
    return [
        psf_figures(subject, cut(np.pad(each.psf, padding), common), "PSF") for each in subject.candidates
    ]


def psf_figures(subject: Subject, psf: Float[np.ndarray, "..."], caption: str) -> list[dict[str, Any]]:
    """That of a volume is seen from above and from the side, and a burst's lie side by side."""
    is_volume, is_from_bottom = len(subject.spatial) == 3, display.is_from_bottom(subject.picture)
    size = describe_size(psf.shape[-len(subject.spatial) :])
    flat = psf_panel(psf, is_volume, is_from_bottom).values
    if is_volume:
        above = _figure(f"{caption}, from above", size, flat, is_from_bottom)
        return [above, _figure(f"{caption}, from the side", "", psf.max(axis=1), False)]
    return [_figure(caption, size, flat, is_from_bottom)]


def _figure(
    caption: str, size: str, values: Float[np.ndarray, "..."], is_from_bottom: bool
) -> dict[str, Any]:
    """By the square root of the light, since the faint parts of a PSF matter too."""
    framed = np.pad(values.astype(float), max(_SHORTEST_SIDE - max(values.shape), 0) // 2)
    shown = display.shrunk(np.atleast_2d(framed), _LONGEST_SIDE)
    shares = np.maximum(shown, 0) / max(np.nanmax(shown), np.finfo(float).tiny)
    figure = {"caption": printable(caption), "size": size}
    if values.ndim == 1:
        return figure | {"curve": _curve(shares)}
    # The lines between the cells of a grid are NaN.
    shares = np.nan_to_num(np.sqrt(shares), nan=0.2)[:: -1 if is_from_bottom else 1]
    return figure | {"picture": _data_url(shares[..., None], is_exact=True, as_heat=True)}


def _data_url(shares: Float[np.ndarray, "y x channels"], *, is_exact: bool, as_heat: bool = False) -> str:
    """A data URL of a PNG if `is_exact`, or else of a JPEG. NaN is black."""
    levels = np.rint(255 * np.nan_to_num(shares)).astype(np.uint8)
    image = Image.fromarray(levels[..., 0] if levels.shape[-1] == 1 else levels)
    if as_heat:
        image.putpalette(np.rint(_PALETTE).astype(np.uint8).tobytes())
    stream = BytesIO()
    if is_exact:
        image.save(stream, "PNG")
    else:
        (image.convert("RGB") if as_heat else image).save(
            stream, "JPEG", quality=_JPEG_QUALITY, subsampling=0
        )
    return f"data:image/{'png' if is_exact else 'jpeg'};base64,{base64.b64encode(stream.getvalue()).decode()}"


def _curve(shares: Float[np.ndarray, "..."]) -> list[int | None]:
    """None stands for a gap."""
    return [None if share != share else round(share * CURVE_STEPS) for share in shares.ravel().tolist()]


def as_json(data: Any) -> str:
    """Without the one character that could end the script element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
