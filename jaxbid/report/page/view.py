"""What the viewer of a page draws, made to fit a number of bytes."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from jaxbid.report import shrinking
from jaxbid.report.page import encoding, kernels, levels
from jaxbid.report.page.levels import Levels
from jaxbid.report.page.planes import Index, Layers, Planes
from jaxbid.report.page.sampling import Samples, sample
from jaxbid.report.page.selection import Selection, select
from jaxbid.report.page.subject import Subject
from jaxbid.report.text import printable

# Of each layer, no more values than this are held in memory, or drawn as a curve.
_MOST_VALUES, _MOST_POINTS = 3 * 2**22, 2**17
# Few pictures take fewer bytes for a pixel as JPEG, or for a value as PNG.
_BEST_JPEG, _BEST_PNG = 0.15, 0.25
_FEWEST_PIXELS = 32**2
_THUMBNAIL_SIDE = 112
_AXIS_NAMES = {"Z": "Z", "T": "Time", "C": "Channel", "S": "Channel"}


def view(subject: Subject, budget: int) -> dict[str, Any]:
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
            if (size := len(encoding.as_json(found))) <= budget or allowed <= _FEWEST_PIXELS:
                return found
        allowed = max(int(0.95 * min(pixels, allowed) * budget / size), _FEWEST_PIXELS)
        del samples


def _scales(subject: Subject, planes: Planes, samples: Samples) -> dict[Index, dict[str, Levels]]:
    """By plane and layer. All planes of a channel have the same."""
    channels: dict[Index, list[Index]] = defaultdict(list)
    for index in samples.pieces:
        channel = tuple(place for place, is_own in zip(index, planes.is_channel, strict=True) if is_own)
        channels[channel].append(index)
    scales = {}
    for indices in channels.values():
        pieces = [piece for index in indices for piece in samples.pieces[index]]
        both = levels.of_signals(pieces) if planes.is_signal else levels.of_pictures(subject, pieces)
        scale = {"before": both, "after": both}
        if subject.std is not None:
            # A signal's error bars are drawn around it.
            scale["std"] = Levels(0.0, both.high - both.low) if planes.is_signal else levels.of_errors(pieces)
        scales |= dict.fromkeys(indices, scale)
    return scales


def _encoded(
    subject: Subject,
    planes: Planes,
    selection: Selection,
    samples: Samples,
    scales: dict[Index, dict[str, Levels]],
    is_exact: bool,
) -> dict[str, Any]:
    def piece(layers: Layers, scale: dict[str, Levels]) -> dict[str, Any]:
        return {
            name: encoding.curve(scale[name](values))
            if planes.is_signal
            else encoding.picture(scale[name](values), is_exact=is_exact, as_heat=name == "std")
            for name, values in layers.items()
        }

    # Planes that share their PSFs name the same item of `psfs`.
    numbers: dict[Index, int] = {}
    shown, psfs = [], []
    for index, pieces in samples.pieces.items():
        places, scale = dict(zip(planes.stacked, index, strict=True)), scales[index]
        if (key := tuple(places.get(axis, 0) for axis in subject.psf_axes)) not in numbers:
            numbers[key] = len(psfs)
            psfs.append(kernels.of_plane(subject, places))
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


def _thumbnail(samples: Samples, scales: dict[Index, dict[str, Levels]]) -> str:
    index = list(samples.pieces)[len(samples.pieces) // 2]
    small = shrinking.within(samples.pieces[index][0]["after"], _THUMBNAIL_SIDE)
    return encoding.picture(scales[index]["after"](small), is_exact=False)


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
