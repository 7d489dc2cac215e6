"""`deconvolve`, and its adapter for NumPy and Dask arrays."""

import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import ArrayLike, Bool, Real

from jaxbid.model.declaration import Boundary, Model
from jaxbid.model.forward.varying import Varying
from jaxbid.model.numbers import validating
from jaxbid.presets.preset import Preset
from jaxbid.restore.axes import Axes
from jaxbid.restore.burst.frames import Burst, typical
from jaxbid.restore.image import Image, check_array, is_lazy
from jaxbid.restore.options import Options
from jaxbid.restore.pipeline import restore
from jaxbid.restore.result import Restoration


@runtime_checkable
class Labelled(Protocol):
    """An `xarray.DataArray`, to a type checker. xarray is used only once the caller has imported it."""

    @property
    def dims(self) -> Any: ...


@validating
def deconvolve(
    image: Real[ArrayLike, "*image"] | Labelled,
    psf: Real[ArrayLike, "*kernel"] | Labelled | Varying | None = None,
    *,
    psf_size: int | Sequence[int] | Mapping[str, int] | None = None,
    model: str | Path | Model | Preset = "auto",
    boundary: Boundary | None = None,
    noise_std: Real[ArrayLike, "..."] | Labelled | None = None,
    channel_axis: int | str | None = None,
    mask: Bool[ArrayLike, "..."] | Labelled | None = None,
    uncertainty: bool = False,
    spacing: Sequence[float] | Mapping[str, float] | None = None,
    clip_level: float | None = None,
    progress: Callable[[float, str], None] | None = None,
    gamma: str | float | Mapping[Any, float] = "linear",
    frame_axis: int | str | None = None,
    strength: float = 1.0,
    region: slice | Sequence[slice] | Mapping[str, slice] | None = None,
    candidate: int = 1,
    resolution: float | None = None,
    background: float | None = None,
    iterations: int | None = None,
) -> Restoration:
    """Remove the blur from a signal, an image or a volume.

    Args:
        image: Any real type and range. A Dask array gives a lazy result. An `xarray.DataArray` gives a
            labelled one; its dimensions and coordinates give the axes and the spacing, and the other
            arguments may then name dimensions.
        psf: The PSF, of any size and sum, with its origin at `shape // 2`. `None` estimates it.
            A `Varying`, or its array, gives PSFs that change over the frame.
        psf_size: The side of the estimate's support, or one per axis. `None` finds it.
        model: `"auto"`; `"best"`, which takes longer; `"fast"`, a preview; another preset's name; a file
            from `learn_prior`; a `Preset`; or a `Model`, whose numbers are in the image's units.
            A model's unknown PSF is found by the `Recipe`, under the model's prior.
        boundary: `"unknown"` if the scene goes on past the frame, or `"periodic"`. By default unknown, or
            what a `Model` declares.
        noise_std: The noise's standard deviation, one number or one per pixel. `None` estimates it.
        channel_axis: The axis of the channels, which share one PSF. Three are restored together, as colours.
        mask: True where a pixel was observed. The others are filled in, and may be NaN.
        uncertainty: Whether to fill the result's `std`.
        spacing: The size of a voxel along each axis.
        clip_level: The value at which the sensor saturates. In linear data, `None` infers it.
        progress: Called now and then with the share of the work that is done, and a few words on it.
        gamma: The tone curve through which the image stores light: `"linear"`, `"srgb"` or an exponent.
            `"auto"` infers it, as does a mapping from curves to their odds. Under a curve, white is 1, or the
            greatest value of an unsigned type, and `noise_std` and a model's numbers are in linear light.
        frame_axis: The axis along which `image` holds a burst: several pictures of one scene, which are
            registered and give one result. With 0, `image` may be a list. `psf`, `mask` and `noise_std` are
            then for all frames alike, or have one item for each.
        strength: From 0.25, which is gentler and smoother, to 4, which is crisper and grainier. It multiplies
            the weight of the data against the prior, and leaves the PSF as it is.
        region: Where the blur is estimated, as one slice for each axis of space: `np.s_[100:400, 50:350]`.
            The whole image is restored. It should be several times as wide as the blur.
        candidate: Which of the result's `candidates` to restore with, counted from 1.
        resolution: Restore to a Gaussian beam with this full width at half height, in pixels along the finest
            axis. Stars then all have that one shape.
        background: The value of no light, such as a camera's offset. `None` infers it. The result keeps it.
        iterations: The number of sweeps of `"richardson-lucy"`, of a paper's preset or of a declared model.

    Raises:
        ValueError: If an argument cannot be used; the message says why.
    """
    given = {name: value for name, value in locals().items() if name in Options.CHECKS}
    if not (progress is None or callable(progress)):
        raise ValueError(f"progress must be a function of a share and a few words, but is {progress!r}.")
    if _is_labelled(image[0] if isinstance(image, list | tuple) and image else image):
        from jaxbid.restore.labelled import Labels

        labels = Labels(image, psf, mask, noise_std, channel_axis, frame_axis, given)
        return labels.on(restore(labels.source(), labels.options, progress)[0])
    if isinstance(channel_axis, str) or any(
        isinstance(each, Mapping) for each in (spacing, psf_size, region)
    ):
        raise ValueError("Axes can be given by name only for an xarray.DataArray.")
    options = Options.of(given)
    psf, mask, noise_std = map(_unlabelled, (psf, mask, noise_std))
    if frame_axis is None:
        return restore(_image_of(image, psf, mask, noise_std, channel_axis, options), options, progress)[0]
    return restore(
        _burst_of(image, psf, mask, noise_std, channel_axis, frame_axis, options), options, progress
    )[0]


def _is_labelled(array: Any) -> bool:
    return "xarray" in sys.modules and isinstance(array, sys.modules["xarray"].DataArray)


def _unlabelled(array: Any) -> Any:
    return array.data if _is_labelled(array) else array


def _image_of(array: Any, psf: Any, mask: Any, noise_std: Any, channel_axis: Any, options: Options) -> Image:
    check_array(pixels := array if is_lazy(array) else np.asarray(array))
    shape, count = pixels.shape, pixels.ndim - (channel_axis is not None)
    if channel_axis is None and count == 3 and shape[-1] in (3, 4):
        raise ValueError(f"An image of shape {shape} looks like colour; pass channel_axis=-1.")
    if channel_axis is not None and channel_axis not in range(-len(shape), len(shape)):
        raise ValueError(f"There is no channel axis {channel_axis} in an image of shape {shape}.")
    if not 1 <= count <= 3:
        raise ValueError(f"The image must have 1 to 3 axes besides its channels, but has {count}.")
    colour = () if channel_axis is None else (int(channel_axis) % len(shape),)
    spatial = tuple(at for at in range(len(shape)) if at not in colour)
    axes = Axes("".join("C" if at in colour else "Q" for at in range(len(shape))), shape, spatial, colour)

    def per_pixel(name: str, given: Any) -> Any:
        """It may lack the channels."""
        given = given if is_lazy(given) else np.asarray(given)
        if given.shape not in (shape, axes.frame):
            raise ValueError(f"The {name} has shape {given.shape}, but the image has {axes.frame}.")
        return given if given.shape == shape else np.expand_dims(given, colour)

    observed = None if mask is None else per_pixel("mask", mask) != 0
    if np.ma.isMaskedArray(array):
        observed = ~np.ma.getmaskarray(array) & (True if observed is None else observed)
    noise_std = per_pixel("noise_std", noise_std) if np.ndim(noise_std) else noise_std
    return Image.of(
        pixels, axes, options, psfs={} if psf is None else {(): psf}, observed=observed, noise_std=noise_std
    )


def _burst_of(
    array: Any, psf: Any, mask: Any, noise_std: Any, channel_axis: Any, frame_axis: Any, options: Options
) -> Burst:
    frames, axes = _Items(array, frame_axis), 3 + (channel_axis is not None)
    names, frame_axis = [f"Frame {index}" for index in range(frames.count)], frame_axis % axes
    if channel_axis is not None:
        if channel_axis not in range(-axes, axes) or channel_axis % axes == frame_axis:
            raise ValueError(
                f"The channel axis cannot be {channel_axis} if that of the frames is {frame_axis}."
            )
        channel_axis = channel_axis % axes - (channel_axis % axes > frame_axis)
    usual = np.shape(frames(typical(lambda index: np.shape(frames(index)), len(names)))) if names else ()

    def each(name: str, value: Any, is_own: bool, axis: int = 0) -> Callable[[int], Any]:
        if not is_own:
            return lambda index: value
        if (items := _Items(value, axis)).count != len(names):
            raise ValueError(f"There are {len(names)} frames, but {name} has {items.count} items.")
        return items

    def per_pixel(name: str, value: Any) -> Callable[[int], Any]:
        # Without its channels, an array has its frames one axis sooner if those came first.
        is_sooner = channel_axis is not None and channel_axis < frame_axis and _depth(value) < axes
        is_own = _depth(value) > 2 and (isinstance(value, list | tuple) or np.shape(value) != usual)
        return each(name, value, is_own, frame_axis - is_sooner)

    psfs, masks = each("psf", psf, _depth(psf) == 3), per_pixel("mask", mask)
    stds = each("noise_std", noise_std, True) if _depth(noise_std) == 1 else per_pixel("noise_std", noise_std)

    def read(index: int) -> Image:
        if np.ndim(frame := frames(index)) != axes - 1:
            advice = "; for colour, pass channel_axis" * (np.ndim(frame) == axes == 3)
            raise ValueError(
                f"A burst's frames must be flat pictures with {axes - 1} axes, "
                f"not of shape {np.shape(frame)}{advice}."
            )
        # A frame of another size is left out later, and must not be refused over a mask that is not its.
        mask, std = (masks(index), stds(index)) if np.shape(frame) == usual else (None, None)
        return _image_of(frame, psfs(index), mask, std, channel_axis, options)

    return Burst(read, names)


class _Items:
    """Those of a list, or of an array along an axis."""

    def __init__(self, items: Any, axis: Any) -> None:
        is_listed = isinstance(items, list | tuple) and axis == 0
        self._items: Any = items if is_listed or hasattr(items, "shape") else np.asarray(items)
        shape = (len(items),) if is_listed else self._items.shape
        if not isinstance(axis, int | np.integer) or axis not in range(-len(shape), len(shape)):
            raise ValueError(f"There is no frame axis {axis} in an array of shape {shape}.")
        if not is_listed:
            check_array(self._items)
        self._before, self.count = (slice(None),) * (axis % len(shape)), shape[axis]

    def __call__(self, index: int) -> Any:
        return self._items[*self._before, index] if self._before else self._items[index]


def _depth(value: Any) -> int:
    """The items of a list need not have one shape."""
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)
