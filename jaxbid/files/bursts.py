"""Several files, or the planes of one, as the frames of a burst, each read when it is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbid import io
from jaxbid.files.adapter import Restored, blank_psf, image_of, named_axes
from jaxbid.files.masks import MEANINGS, Calibration
from jaxbid.files.mosaics import separated
from jaxbid.files.options import FileOptions
from jaxbid.io.psfs import sheet
from jaxbid.io.spelling import option
from jaxbid.psf.stars import Stars
from jaxbid.restore.image import Image


class BurstFiles:
    """`first` is one of the first frames, against which the names of the outputs can be checked."""

    def __init__(
        self, source: Path, files: Sequence[Path], options: FileOptions, calibration: Calibration
    ) -> None:
        from jaxbid.restore.burst.frames import Burst, typical

        self._pictures, self._calibration = _pictures_of(source, files, options), calibration
        self._options = replace(options, axes=None, spacing=options.spacing and options.spacing[-2:])
        self.burst, count = Burst(self._frame, self._pictures.names), len(self._pictures.names)
        if len(psfs := calibration.psfs) not in (0, 1, count):
            raise ValueError(f"There are {len(psfs)} PSFs for {count} frames; give one, or one each.")
        self._typical = typical(lambda index: self._pictures.read(index).pixels.shape, count)
        self._shape = self._pictures.read(self._typical).pixels.shape
        self._are_own, self._psfs = len(psfs) > 1 or any(isinstance(each, Stars) for each in psfs), {}
        self.first = self._image(self._typical)

    def restored(self, result: Any) -> Restored:
        """With the metadata and the units of the reference."""
        image = self._image(next(index for index, each in enumerate(result.frames) if each.is_reference))
        scale = 1 / self._to_first(image)
        arrays = {
            name: getattr(result, name) for name in ("image", "std") if getattr(result, name) is not None
        }
        frames = tuple(
            replace(each, noise_std=each.noise_std and scale * each.noise_std) for each in result.frames
        )
        scaled = {name: scale * each for name, each in arrays.items()}
        result = replace(result, noise_std=scale * result.noise_std, frames=frames, **scaled)
        return Restored(image, self._options, result, {}, self.burst.names)

    def _frame(self, index: int) -> Image:
        """In the units of the first."""
        image, first, own = self._image(index), self.first, index if self._are_own else self._typical
        if (given := self._calibration.psfs) and own not in self._psfs:
            self._psfs[own] = self._image(own, [given[own % len(given)]]).psfs
            if len(self._psfs[own]) != 1:
                raise ValueError(f"For a burst, {option('psf')} must give one flat PSF for all of a frame.")
        pixels = image.pixels if (ratio := self._to_first(image)) == 1 else image.pixels * np.float32(ratio)
        shared = {name: getattr(first, name) for name in ("curves", "white", "unit", "clip_level")}
        return replace(image, pixels=pixels, psfs=self._psfs.get(own, {}), **shared)

    def _image(self, index: int, psfs: Sequence[Any] = ()) -> Image:
        picture, given = self._pictures.read(index), self._calibration
        mask, std = (
            self._pictures.part(each, index) if isinstance(each, io.Picture) else each
            for each in (given.mask, given.noise_std)
        )
        assert not isinstance(mask, float)
        # A frame of another size will be left out, and must not be refused over a mask that is not its.
        mask, std = (mask, std) if picture.pixels.shape == self._shape else (None, None)
        # Each frame's noise is measured, unless an option gives it.
        flags = tuple(each for each in picture.companions if each.meaning not in MEANINGS)
        calibration = replace(given, psfs=list(psfs), mask=mask, noise_std=std)
        image = image_of(replace(picture, companions=flags), self._options, calibration)
        if image.axes.looped:
            raise ValueError(
                f"It is {io.describe_shape(image.axes.shape)} ({image.axes.letters}), not a flat picture."
            )
        return image

    def _to_first(self, image: Image) -> float:
        """Frames may be stored with unlike numbers of bits."""
        above, below = self.first.source.white, image.source.white
        return above / below if above and below else 1.0


def psf_picture(restored: Restored, path: Path) -> io.Picture:
    """A stack with a plane for each frame, or a sheet of them if the format holds only one."""
    psfs = restored.frame_psfs
    stack = replace(blank_psf(restored.image, restored.options, psfs.shape[1:]), pixels=psfs, axes="TYX")
    try:
        io.check_psf_name(path, stack)
    except io.FileError:
        return io.Picture(sheet(psfs), "YX")
    return stack


def described(name: str, frame: Any) -> dict[str, Any]:
    """What `--json` says of a frame."""

    def rounded(value: float | None) -> float | None:
        return None if value is None else float(f"{value:.4g}")

    return {
        "name": name,
        "is_reference": frame.is_reference,
        "weight": rounded(frame.weight),
        "shift": frame.shift and [round(each, 2) for each in frame.shift],
        "turn": frame.turn and round(frame.turn, 3),
        "exposure": rounded(frame.exposure),
        "noise_std": rounded(frame.noise_std),
        "omission": frame.omission,
    }


class _Pictures(NamedTuple):
    """`part` cuts one frame's share out of a mask or a noise map that covers a whole stack."""

    names: Sequence[str]
    read: Callable[[int], io.Picture]
    part: Callable[[io.Picture, int], io.Picture] = lambda extra, index: extra


def _pictures_of(source: Path, files: Sequence[Path], options: FileOptions) -> _Pictures:
    if files:
        is_plain = len({path.name for path in files}) == len(files)
        names = [path.name if is_plain else str(path) for path in files]
        return _Pictures(names, lambda index: _flat(files[index], options))
    stack = _opened(source, options)
    stack = replace(stack, axes=named_axes(stack, options.axes))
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
    return _Pictures([f"Frame {n}" for n in range(count)], lambda index: _whole(_plane(stack, index)), part)


def is_stack(path: Path, options: FileOptions) -> bool:
    """Whether a file holds several frames."""
    try:
        return bool(_frame_axes(_labelled(_opened(path, options), options)))
    except ValueError:  # Reading it as a frame will say why.
        return False


def _labelled(picture: io.Picture, options: FileOptions) -> io.Picture:
    """For a file that is one frame, the letter of the frames may have been named too."""
    return replace(picture, axes=named_axes(picture, options.axes and options.axes[-len(picture.axes) :]))


def _opened(path: Path, options: FileOptions) -> io.Picture:
    """With its pixels left on disk, if the format allows it."""
    return io.open_image(path, options.series, above=0) or io.read_image(path, options.series)


def _frame_axes(picture: io.Picture) -> list[int]:
    lengths = zip(picture.axes, picture.pixels.shape, strict=True)
    return [position for position, (axis, length) in enumerate(lengths) if axis in "TZQ" and length > 1]


def _flat(path: Path, options: FileOptions) -> io.Picture:
    picture = _labelled(io.read_image(path, options.series), options)
    if _frame_axes(picture):
        raise io.FileError(
            f"{path} holds several planes, but each file of this burst must be one frame; "
            f"if they are its channels, say so with {option('axes')}."
        )
    return _whole(_plane(picture, 0))


def _whole(picture: io.Picture) -> io.Picture:
    picture = separated(picture) if picture.colour_filter else picture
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
