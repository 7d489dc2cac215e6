"""A job's input as one picture, of one file or of one for each plane, in memory or left on disk."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Real

from jaxbid import io
from jaxbid.files.jobs import Job, name_fields, own_axes
from jaxbid.files.mosaics import separated
from jaxbid.files.options import FileOptions
from jaxbid.io.spelling import option, setting
from jaxbid.report.page import is_page_name


def load(job: Job, options: FileOptions) -> tuple[io.Picture, FileOptions]:
    """The picture, and the options with a letter in `axes` for any colours that the user need not name."""
    axes = options.axes
    if job.planes and axes:
        picture = _stacked(job.planes, axes, options.series)
        axes += "C" * (len(picture.axes) - len(axes))
        is_streamed = _is_streamed(job, picture, options)
    else:
        on_disk = left_on_disk(job, options)
        picture, is_streamed = on_disk or io.read_image(job.source, options.series), on_disk is not None
    if picture.colour_filter:
        axes = axes[:-2] + "CYX" if axes and len(axes) == len(picture.axes) and axes.endswith("YX") else axes
        picture = separated(picture)
        is_streamed = is_streamed or _is_streamed(job, picture, options)
    if isinstance(picture.pixels, io.OnDisk) and not is_streamed:
        with io.translated(job.source, "cannot be read"):
            io.check_header(picture.pixels.shape, picture.pixels.dtype)
            picture = replace(picture, pixels=np.asarray(picture.pixels))
    _check(job, picture, options)
    return picture, replace(options, axes=axes)


class _PlaneFiles(io.OnDisk):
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


def _stacked(paths: Sequence[Path], axes: str, series: int | None) -> io.Picture:
    """With the first file's calibration, and with the pixels left on disk."""
    first, grid = io.read_image(paths[0], series), _counted(paths)
    depth = len(axes) - own_axes(first, axes)
    if depth != len(grid) or not set(axes[:depth]) <= set("TZC"):
        counted = f"{io.describe_shape(grid)} files of {io.describe_shape(first.pixels.shape)}"
        example = "TCZ"[-len(grid) :] + first.axes.removesuffix("S").replace("Q", "Z")
        raise ValueError(
            f"{setting('axes', axes)} does not fit {counted}; {option('axes')} needs a letter for each part "
            f"of their names that varies, and then their own, such as {example if len(grid) > 1 else 'ZYX'}."
        )
    notes = [f"{len(paths)} files, from {paths[0].name} to {paths[-1].name}, were taken as one stack."]
    if len(grid) == 1 and (pair := _irregular(paths)):
        notes.append(f"The numbering is uneven from {pair[0].name} to {pair[1].name}; is a plane missing?")
    if lost := [*first.native, *["alpha"] * (first.alpha is not None)]:
        notes.append(f"The result leaves out the planes' {', '.join(lost)}.")
    letters = axes[:depth] + first.axes
    companions = tuple(
        replace(each, pixels=np.asarray(_PlaneFiles(paths, series, grid, first, layer)), axes=letters)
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
        pixels=_PlaneFiles(paths, series, grid, first),
        axes=letters,
        alpha=None,
        channel_names=first.channel_names if "C" not in axes[:depth] else (),
        optics=optics,
        companions=companions,
        native={},
        notes=(*first.notes, *notes),
    )


_DEFAULT_LIMIT = 2e9
# Python, JAX and the compiled programs, with the region from which the PSF and the noise are found.
_FIXED_BYTES = 0.6e9
# The file's samples, and the input, the result and its rounding in float32.
_BYTES_PER_SAMPLE = 16
# The arrays of one tile of a volume, with a PSF of usual size; those of an image are smaller.
_TILE_BYTES = 0.4e9


def _most_samples(options: FileOptions) -> float:
    """How many samples can be restored in memory."""
    return ((options.memory_limit or _DEFAULT_LIMIT) - _FIXED_BYTES) / _BYTES_PER_SAMPLE


def threads(options: FileOptions) -> int:
    from jaxbid.runtime.threads import cores

    return max(1, min(cores(), int(((options.memory_limit or _DEFAULT_LIMIT) - _FIXED_BYTES) / _TILE_BYTES)))


def left_on_disk(job: Job, options: FileOptions) -> io.Picture | None:
    """The input, if it is read piece by piece."""
    return io.open_image(job.source, options.series, above=_most_held(job, options))


def _is_streamed(job: Job, picture: io.Picture, options: FileOptions) -> bool:
    """Whether a picture that can be read piece by piece should be."""
    return picture.pixels.size > _most_held(job, options) and io.has_extra()


def _most_held(job: Job, options: FileOptions) -> float:
    wanted_whole = not options.memory_limit and not _all_streamed(job)
    return float("inf") if wanted_whole else _most_samples(options)


def _check(job: Job, picture: io.Picture, options: FileOptions) -> None:
    """Refuse what would have to be held whole, and is too large for that."""
    on_disk = isinstance(picture.pixels, io.OnDisk)
    if picture.pixels.size <= _most_samples(options) or not (on_disk or options.memory_limit):
        return
    if on_disk and _all_streamed(job):
        return
    needed = (_FIXED_BYTES + picture.pixels.size * _BYTES_PER_SAMPLE) / 1e9
    if on_disk:
        remedy = f"write only Zarr or TIFF, without {option('plot')} or with one that is .html"
    elif io.has_extra():
        remedy = "convert it to Zarr, or to TIFF without alpha or a palette"
    else:
        remedy = f"read it piece by piece, which {io.NEEDS_EXTRA}"
    raise ValueError(
        f"It needs about {needed:.1f} GB in memory; raise {option('memory_limit')}, or {remedy}."
    )


def _all_streamed(job: Job) -> bool:
    is_drawn_whole = job.plot is not None and not is_page_name(job.plot)
    return not is_drawn_whole and all(io.can_stream(path) for path in (job.output, job.std) if path)


def _counted(planes: Sequence[Path]) -> tuple[int, ...]:
    """The lengths that sorted names count through: (2, 30) for c1_z1 up to c2_z30."""
    names = [name_fields(path) for path in planes]
    lengths, groups = [], 1
    for depth in range(1, max(map(len, names)) + 1):
        count = len({name[:depth] for name in names})
        if count > groups:
            lengths.append(count // groups)
            # Counters that start again in each group make a grid. A clock's digits do not.
            if len({name[depth - 1 : depth] for name in names}) * groups != count:
                return (len(planes),)
        groups = count
    return tuple(lengths) if math.prod(lengths) == len(planes) and lengths else (len(planes),)


def _irregular(planes: Sequence[Path]) -> tuple[Path, Path] | None:
    """The first two neighbours between which the numbering skips or starts again."""
    names = [name_fields(path) for path in planes]
    numbers = [column for column in zip(*names, strict=False) if isinstance(column[0], int)]
    counter = next((column for column in reversed(numbers) if len(set(column)) > 1), ())
    steps = [int(after) - int(before) for before, after in zip(counter, counter[1:], strict=False)]
    usual = max(set(steps), key=steps.count, default=0)
    return next(((planes[at], planes[at + 1]) for at, step in enumerate(steps) if step != usual), None)
