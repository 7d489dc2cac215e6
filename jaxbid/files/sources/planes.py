"""A stack that is stored as one file for each plane."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxbid import io
from jaxbid.files.sources import listing
from jaxbid.io.annotations import Real
from jaxbid.io.spelling import option, setting


class _Planes(io.OnDisk):
    """The pixels of the files, or one of their companions."""

    def __init__(
        self,
        paths: Sequence[Path],
        series: int | None,
        grid: tuple[int, ...],
        like: io.Picture,
        layer: int = 0,
    ) -> None:
        plane = (like, *like.companions)[layer].pixels
        super().__init__((*grid, *plane.shape), plane.dtype, (1,) * len(grid) + plane.shape)
        self.paths, self.series, self.grid = [path.absolute() for path in paths], series, grid
        self.layer, self.kind = layer, _kind(like)

    def read(self, window: tuple[slice, ...]) -> Real[np.ndarray, "..."]:
        values, depth = np.empty([span.stop - span.start for span in window], self.dtype), len(self.grid)
        places = itertools.product(*(range(span.start, span.stop) for span in window[:depth]))
        for at, place in zip(np.ndindex(values.shape[:depth]), places, strict=True):
            path = self.paths[np.ravel_multi_index(place, self.grid)]
            picture = io.read_image(path, self.series)
            if (kind := _kind(picture)) != self.kind:
                raise io.FileError(
                    f"{path} is {kind}, but the first plane, {self.paths[0].name}, is {self.kind}."
                )
            values[at] = (picture, *picture.companions)[self.layer].pixels[window[depth:]]
        return values


def _kind(picture: io.Picture) -> str:
    beside = "".join(f", with {each.name}" for each in picture.companions)
    return f"{io.describe_shape(picture.pixels.shape)} {picture.pixels.dtype}{beside}"


def own_axes(plane: io.Picture, axes: str) -> int:
    """How many of the letters in `axes` are a single file's. The colours need none."""
    return len(plane.axes) - (plane.axes.endswith("S") and axes.endswith("X"))


def stacked(paths: Sequence[Path], axes: str, series: int | None) -> io.Picture:
    """With the first file's calibration, and with the pixels left on disk."""
    first, grid = io.read_image(paths[0], series), listing.grid(paths)
    depth = len(axes) - own_axes(first, axes)
    if depth != len(grid) or not set(axes[:depth]) <= set("TZC"):
        counted = f"{io.describe_shape(grid)} files of {io.describe_shape(first.pixels.shape)}"
        example = "TCZ"[-len(grid) :] + first.axes.removesuffix("S").replace("Q", "Z")
        raise ValueError(
            f"{setting('axes', axes)} does not fit {counted}; {option('axes')} needs a letter for each part "
            f"of their names that varies, and then their own, such as {example if len(grid) > 1 else 'ZYX'}."
        )
    notes = [f"{len(paths)} files, from {paths[0].name} to {paths[-1].name}, were taken as one stack."]
    if len(grid) == 1 and (pair := listing.irregular(paths)):
        notes.append(f"The numbering is uneven from {pair[0].name} to {pair[1].name}; is a plane missing?")
    if lost := [*first.native, *["alpha"] * (first.alpha is not None)]:
        notes.append(f"The result leaves out the planes' {', '.join(lost)}.")
    letters = axes[:depth] + first.axes
    companions = tuple(
        replace(each, pixels=np.asarray(_Planes(paths, series, grid, first, layer)), axes=letters)
        for layer, each in enumerate(first.companions, 1)
    )
    # The first plane's channel is not the others'.
    optics = (
        first.optics
        if "C" not in axes[:depth]
        else replace(first.optics, emission=(), excitation=(), pinhole=())
    )
    return replace(
        first,
        pixels=_Planes(paths, series, grid, first),
        axes=letters,
        alpha=None,
        channel_names=first.channel_names if "C" not in axes[:depth] else (),
        optics=optics,
        companions=companions,
        native={},
        notes=(*first.notes, *notes),
    )
