"""The frames of a burst as pictures, each read when it is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbid import io
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options
from jaxbid.files.preparing import axes
from jaxbid.files.sources import colours
from jaxbid.io.spelling import option


class Pictures(NamedTuple):
    """`part` cuts one frame's share out of a mask or a noise map that covers a whole stack."""

    names: Sequence[str]
    read: Callable[[int], io.Picture]
    part: Callable[[io.Picture, int], io.Picture] = lambda extra, index: extra


def pictures_of(job: Job, options: Options) -> Pictures:
    if job.planes:
        is_plain = len({path.name for path in job.planes}) == len(job.planes)
        names = [path.name if is_plain else str(path) for path in job.planes]
        return Pictures(names, lambda index: _flat(job.planes[index], options))
    stack = _opened(job.source, options)
    stack = replace(stack, axes=axes.named(stack, options.axes))
    along = _frame_axes(stack)
    if len(along) > 1:
        raise ValueError(
            f"A burst's frames must be flat and lie along one axis, but the image is "
            f"{io.describe_shape(stack.pixels.shape)} ({stack.axes}); {option('axes')} can mark channels."
        )

    def part(extra: io.Picture, index: int) -> io.Picture:
        is_stack = along and extra.pixels.shape == stack.pixels.shape
        return _plane(replace(extra, axes=stack.axes), index) if is_stack else extra

    count = stack.pixels.shape[along[0]] if along else 1
    return Pictures([f"Frame {n}" for n in range(count)], lambda index: _whole(_plane(stack, index)), part)


def is_stack(path: Path, options: Options) -> bool:
    """Whether a file holds several frames."""
    try:
        return bool(_frame_axes(_labelled(_opened(path, options), options)))
    except ValueError:  # Reading it as a frame will say why.
        return False


def _labelled(picture: io.Picture, options: Options) -> io.Picture:
    """For a file that is one frame, the letter of the frames may have been named too."""
    return replace(picture, axes=axes.named(picture, options.axes and options.axes[-len(picture.axes) :]))


def _opened(path: Path, options: Options) -> io.Picture:
    """With its pixels left on disk, if the format allows it."""
    return io.open_image(path, options.series, above=0) or io.read_image(path, options.series)


def _frame_axes(picture: io.Picture) -> list[int]:
    lengths = zip(picture.axes, picture.pixels.shape, strict=True)
    return [position for position, (axis, length) in enumerate(lengths) if axis in "TZQ" and length > 1]


def _flat(path: Path, options: Options) -> io.Picture:
    picture = _labelled(io.read_image(path, options.series), options)
    if _frame_axes(picture):
        raise io.FileError(
            f"{path} holds several planes, but each file of this burst must be one frame; "
            f"if they are its channels, say so with {option('axes')}."
        )
    return _whole(_plane(picture, 0))


def _whole(picture: io.Picture) -> io.Picture:
    picture = colours.separated(picture) if picture.colour_filter else picture
    return replace(picture, pixels=np.asarray(picture.pixels))


def _plane(stack: io.Picture, index: int) -> io.Picture:
    """In memory, and with no axes but Y, X and those of several channels."""
    is_dropped = [
        axis in "TZQ" or (axis == "C" and length == 1)
        for axis, length in zip(stack.axes, stack.pixels.shape, strict=True)
    ]

    def cut(array: Any, letters: str) -> Any:
        drops = (drop for drop, axis in zip(is_dropped, stack.axes, strict=True) if axis in letters)
        return np.asarray(
            array[
                *(
                    min(index, n - 1) if drop else slice(None)
                    for drop, n in zip(drops, array.shape, strict=True)
                )
            ]
        )

    kept = "".join(axis for axis, drop in zip(stack.axes, is_dropped, strict=True) if not drop)
    companions = tuple(
        replace(each, pixels=cut(each.pixels, stack.axes), axes=kept)
        if each.pixels.shape == stack.pixels.shape
        else each
        for each in stack.companions
    )
    return replace(
        stack,
        pixels=cut(stack.pixels, stack.axes),
        axes=kept,
        alpha=None if stack.alpha is None else cut(stack.alpha, stack.axes.replace("S", "")),
        spacing={axis: size for axis, size in stack.spacing.items() if axis in kept},
        interval=None,
        companions=companions,
    )
