"""The arguments of `deconvolve` for a burst, from which one frame is read at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbid.operators.space import Shape
from jaxbid.restore.request import Request

# Takes one frame with its PSF, its mask, its noise and its axis of channels.
Checker = Callable[[Any, Any, Any, Any, int | None], Request]


@dataclass(frozen=True)
class NamedFrames:
    """Frames that are read when they are needed, with the names by which the notes speak of them."""

    read: Callable[[int], Any]
    names: Sequence[str]


@dataclass(frozen=True)
class Burst:
    """`channel_axis` is that of a single frame."""

    request: Callable[[int], Request]
    names: Sequence[str]
    channel_axis: int | None

    @staticmethod
    def of(
        image: Any, frame_axis: Any, channel_axis: Any, psf: Any, mask: Any, noise_std: Any, check: Checker
    ) -> "Burst":
        frames = _named(image, frame_axis)
        count, axes = len(frames.names), 3 + (channel_axis is not None)
        if not count:
            raise ValueError("The burst has no frames.")
        frame_axis %= axes
        if channel_axis is not None:
            if channel_axis not in range(-axes, axes) or channel_axis % axes == frame_axis:
                raise ValueError(
                    f"The channel axis cannot be {channel_axis} if that of the frames is {frame_axis}."
                )
            channel_axis = channel_axis % axes - (channel_axis % axes > frame_axis)
        usual = np.shape(frames.read(typical(lambda index: np.shape(frames.read(index)), count)))

        def each(name: str, value: Any, is_own: bool, axis: int = 0) -> Callable[[int], Any]:
            if not is_own:
                return lambda index: value
            items = _named(value, axis)
            if len(items.names) != count:
                raise ValueError(f"There are {count} frames, but {name} has {len(items.names)} items.")
            return items.read

        def per_pixel(name: str, value: Any) -> Callable[[int], Any]:
            # Without its channels, an array has its frames one axis sooner if those came first.
            is_sooner = channel_axis is not None and channel_axis < frame_axis and _axes(value) < axes
            is_own = _axes(value) > 2 and (isinstance(value, list | tuple) or np.shape(value) != usual)
            return each(name, value, is_own, frame_axis - is_sooner)

        psfs, masks = each("psf", psf, _axes(psf) == 3), per_pixel("mask", mask)
        stds = (
            each("noise_std", noise_std, True) if _axes(noise_std) == 1 else per_pixel("noise_std", noise_std)
        )

        def request(index: int) -> Request:
            frame = frames.read(index)
            if np.ndim(frame) != axes - 1:
                advice = "; for colour, pass channel_axis" * (np.ndim(frame) == axes == 3)
                raise ValueError(
                    f"A burst's frames must be flat pictures with {axes - 1} axes, "
                    f"but {frames.names[index]} has the shape {np.shape(frame)}{advice}."
                )
            # A frame of another size is left out later, and must not be refused over a mask that is not its.
            mask, std = (masks(index), stds(index)) if np.shape(frame) == usual else (None, None)
            try:
                checked = check(frame, psfs(index), mask, std, channel_axis)
                weight = None if checked.weight is None else np.asarray(checked.weight)
                checked = replace(checked, image=np.asarray(checked.image), weight=weight)
                checked.read(tuple(map(slice, checked.frame)))
            except ValueError as error:
                raise ValueError(f"{frames.names[index]}: {error}") from None
            if checked.boundary == "periodic":
                raise ValueError("The frames of a burst move, so its boundary cannot be periodic.")
            if checked.grid is not None:
                raise ValueError("A burst takes one PSF for each frame, not a grid of them.")
            return checked

        return Burst(request, frames.names, channel_axis)


def _named(frames: Any, axis: Any) -> NamedFrames:
    if isinstance(frames, NamedFrames):
        return frames
    is_listed = isinstance(frames, list | tuple) and axis == 0
    array: Any = frames if is_listed or hasattr(frames, "shape") else np.asarray(frames)
    shape = (len(array),) if is_listed else array.shape
    if not isinstance(axis, int | np.integer) or axis not in range(-len(shape), len(shape)):
        raise ValueError(f"There is no frame axis {axis} in an array of shape {shape}.")
    if np.isnan(shape).any():
        raise ValueError("The Dask array's shape is unknown; call its compute_chunk_sizes() first.")
    before = (slice(None),) * (axis % len(shape))
    names = [f"Frame {index}" for index in range(shape[axis])]
    return NamedFrames(lambda index: array[*before, index] if before else array[index], names)


def _axes(value: Any) -> int:
    """The items of a list need not have one shape."""
    return 1 + _axes(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def typical(shape_of: Callable[[int], Shape], count: int) -> int:
    """One of the first frames that is unlikely to be a stray."""
    return int(count > 2 and shape_of(0) != shape_of(1) == shape_of(2))
