"""The checks of the arguments of `deconvolve`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbid import presets
from jaxbid.measure.pixels import Pixels, Window
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.declaration import PSF, Boundary, Model
from jaxbid.model.forward.varying import Varying
from jaxbid.operators.space import Shape
from jaxbid.presets.declared import preset_of
from jaxbid.presets.preset import Preset
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Stage
from jaxbid.restore.request import is_lazy

# The odds of each tone curve for a picture of which nothing is known.
_UNTAGGED = {"srgb": 0.6, "linear": 0.4}
_GENTLEST, _CRISPEST = 0.25, 4.0
_LEAST_REGION = 32


def channels_first(image: Any, channel_axis: Any) -> Any:
    """Check the image, and give it a leading axis of channels."""
    if image.dtype.kind not in "biuf":
        raise ValueError(f"The image must hold real numbers, not {image.dtype}.")
    if np.isnan(image.size):
        raise ValueError("The Dask array's shape is unknown; call its compute_chunk_sizes() first.")
    if image.size == 0:
        raise ValueError(f"The image is empty: its shape is {image.shape}.")
    if channel_axis is None and image.ndim == 3 and image.shape[-1] in (3, 4):
        raise ValueError(f"An image of shape {image.shape} looks like colour; pass channel_axis=-1.")
    if channel_axis is not None and channel_axis not in range(-image.ndim, image.ndim):
        raise ValueError(f"There is no channel axis {channel_axis} in an image of shape {image.shape}.")
    planes = image[None] if channel_axis is None else np.moveaxis(image, channel_axis, 0)
    if not 1 <= planes.ndim - 1 <= 3:
        raise ValueError(f"The image must have 1 to 3 axes besides its channels, but has {planes.ndim - 1}.")
    return planes


def per_pixel(name: str, array: Any, planes: Any, channel_axis: int | None) -> Any:
    """An array of the image's shape, with or without its channels, arranged like `planes`."""
    array = array if is_lazy(array) else np.asarray(array)
    if channel_axis is not None and array.ndim == planes.ndim:
        array = np.moveaxis(array, channel_axis, 0)
    if array.shape != planes.shape[1:] and (channel_axis is None or array.shape != planes.shape):
        raise ValueError(f"The {name} has shape {array.shape}, but the image has {planes.shape[1:]}.")
    if is_lazy(planes) and not is_lazy(array):
        import dask.array

        array = dask.array.from_array(array, planes.chunks[-array.ndim :])
    return np.broadcast_to(array, planes.shape)


def noise_and_weight(
    noise_std: Any, mask: Any, planes: Any, channel_axis: int | None
) -> tuple[float | None, Any]:
    """One noise level, and each pixel's precision relative to it."""
    weight = None if mask is None else per_pixel("mask", mask, planes, channel_axis) != 0
    if weight is not None and not is_lazy(mask) and not np.any(mask):
        raise ValueError("The mask hides every pixel; it must be True where a pixel was observed.")
    if noise_std is None:
        return None, weight
    if np.ndim(noise_std) == 0:
        return positive("noise_std", noise_std), weight
    stds = per_pixel("noise_std", noise_std, planes, channel_axis)
    if is_lazy(stds):
        return _lazy_weight(stds.astype(float), True if weight is None else weight)
    stds = np.asarray(stds, float)
    seen = np.ones(stds.shape, bool) if weight is None else np.asarray(weight)
    if not np.all(np.isfinite(stds[seen]) & (stds[seen] > 0)):
        raise ValueError("noise_std must be finite and above 0 at every observed pixel.")
    typical = float(np.median(stds[seen]))
    return typical, (typical / np.where(seen, stds, np.inf)) ** 2


def _lazy_weight(stds: Any, seen: Any) -> tuple[float, Any]:
    """Relative to the geometric mean, which unlike the median takes one pass and no memory."""
    is_valid = np.isfinite(stds) & (stds > 0)
    logs = np.log(np.where(is_valid & seen, stds, 1.0))
    total, count, invalid = np.asarray(
        np.stack([logs.sum(), (is_valid & seen).sum(), (~is_valid & seen).sum()])
    )
    if invalid or not count:
        raise ValueError("noise_std must be finite and above 0 at every observed pixel.")
    typical = float(np.exp(total / count))
    return typical, (typical / np.where(is_valid & seen, stds, np.inf)) ** 2


def positive(name: str, value: Any) -> float:
    if np.asarray(value).dtype.kind not in "iuf" or not (np.isfinite(value) and value > 0):
        raise ValueError(f"{name} must be finite and above 0, but is {value}.")
    return float(value)


def checked_level(clip_level: Any) -> float:
    if np.ndim(clip_level) or np.asarray(clip_level).dtype.kind not in "iuf" or np.isnan(clip_level):
        raise ValueError(f"clip_level must be one number, but is {clip_level!r}.")
    return float(clip_level)


def checked_psf(psf: Any, frame: Shape) -> Pixels:
    """With a sum of 1."""
    psf = np.asarray(psf)
    if psf.dtype.kind not in "biuf":
        raise ValueError("The PSF must be an array of real numbers; render a form with its render(shape).")
    if psf.ndim != len(frame):
        raise ValueError(f"The PSF has {psf.ndim} axes, but the image has {len(frame)} besides its channels.")
    if psf.size == 0:
        raise ValueError(f"The PSF is empty: its shape is {psf.shape}.")
    _require_fit(psf.shape, frame)
    psf = psf.astype(float)
    if not np.isfinite(psf).all():
        raise ValueError("The PSF has NaN or infinite values.")
    if not psf.any():
        raise ValueError("The PSF is all zeros.")
    if psf.sum() <= 1e-6 * np.abs(psf).sum():
        raise ValueError("The PSF must have a sum above 0.")
    return psf / psf.sum()


def checked_grid(psf: Any, frame: Shape, boundary: Boundary) -> PSFGrid | None:
    """The PSFs of a `Varying`, or of an array with twice the image's axes, each with a sum of 1."""
    if not isinstance(psf, Varying):
        if np.ndim(psf) != 2 * len(frame) or len(frame) == 1:
            return None
        psf = Varying(psf)
    if boundary == "periodic":
        raise ValueError("A grid of PSFs needs the boundary 'unknown', since its opposite borders differ.")
    support = psf.support(frame)
    psfs = [checked_psf(each, frame) for each in np.asarray(psf.grid).reshape(-1, *support)]
    return PSFGrid(np.reshape(psfs, psf.grid.shape), psf.places(frame))


def checked_size(psf_size: Any, frame: Shape) -> Shape:
    sides = np.asarray(psf_size)
    if sides.dtype.kind not in "iu" or sides.ndim > 1 or (sides < 1).any():
        raise ValueError(f"psf_size must be a whole number from 1 up, or one per axis, but is {psf_size}.")
    if sides.ndim and len(sides) != len(frame):
        raise ValueError(f"psf_size has {len(sides)} sides, but the image has {len(frame)} axes.")
    shape = PSF(sides.tolist()).shape(frame)
    _require_fit(shape, frame)
    return shape


def checked_strength(strength: Any) -> float:
    if not _GENTLEST <= positive("strength", strength) <= _CRISPEST:
        raise ValueError(f"strength must be from {_GENTLEST} to {_CRISPEST:g}, but is {strength}.")
    return float(strength)


def checked_region(region: Any, frame: Shape) -> Window:
    parts = (region,) if isinstance(region, slice) else region
    if not isinstance(parts, tuple | list) or not all(isinstance(part, slice) for part in parts):
        raise ValueError(f"region must be slices, such as np.s_[100:400, 50:350], but is {region!r}.")
    if len(parts) != len(frame):
        raise ValueError(f"region has {len(parts)} slices, but the image has {len(frame)} axes of space.")
    bounds = [part.indices(side) for part, side in zip(parts, frame, strict=True)]
    if any(step != 1 for _, _, step in bounds):
        raise ValueError("A region's slices cannot have steps.")
    sides = [max(stop - start, 0) for start, stop, _ in bounds]
    if any(side < min(_LEAST_REGION, whole) for side, whole in zip(sides, frame, strict=True)):
        raise ValueError(
            f"The region covers {'x'.join(map(str, sides))} pixels of the image; a blur cannot be found "
            f"from fewer than {_LEAST_REGION} along a side."
        )
    return tuple(slice(start, stop) for start, stop, _ in bounds)


def checked_candidate(candidate: Any, preset: Preset) -> int:
    if np.ndim(candidate) or np.asarray(candidate).dtype.kind not in "iu" or candidate < 1:
        raise ValueError(f"candidate must be a whole number from 1 up, but is {candidate}.")
    finders = [stage for stage in preset.stages if not stage.keeps_psf]
    if candidate > 1 and not (finders and isinstance(finders[-1], Recipe)):
        raise ValueError("This model finds one PSF only, so it has no other candidate.")
    return int(candidate)


def checked_spacing(spacing: Any, frame: Shape) -> tuple[float, ...] | None:
    """Relative to the finest axis, and `None` if all are alike."""
    steps = [positive("Each spacing", step) for step in np.ravel(spacing)]
    if len(steps) != len(frame):
        raise ValueError(f"The spacing has {len(steps)} numbers, but the image has {len(frame)} axes.")
    relative = tuple(round(step / min(steps), 2) for step in steps)
    return None if max(relative) == 1 else relative


def checked_curves(gamma: Any) -> dict[ToneCurve, float]:
    """Each tone curve that may have been used, with its odds."""
    odds = _UNTAGGED if isinstance(gamma, str) and gamma == "auto" else gamma
    if not isinstance(odds, Mapping):
        return {ToneCurve.parse(odds): 1.0}
    if not odds:
        raise ValueError("gamma must name at least one tone curve.")
    return {ToneCurve.parse(curve): positive("Each curve's odds", value) for curve, value in odds.items()}


def as_preset(model: Any) -> Preset:
    if isinstance(model, str | os.PathLike):
        return presets.get(os.fspath(model))
    if isinstance(model, Model):
        model = preset_of(model)
    if not isinstance(model, Preset):
        raise TypeError(f"model must be a preset's name, a Model or a Preset, not {model!r}.")
    for stage in model.stages:
        if isinstance(stage, Stage) and not (
            (stage.model.is_convolution or isinstance(stage.model.psf, Varying))
            and stage.model.channel_axis is None
        ):
            raise ValueError("deconvolve runs one blur on each channel; give any other model to fit.")
    return model


def _require_fit(kernel: Shape, frame: Shape) -> None:
    if any(k > n for k, n in zip(kernel, frame, strict=True)):
        sizes = ("x".join(map(str, shape)) for shape in (kernel, frame))
        raise ValueError("The PSF ({}) is larger than the image ({}).".format(*sizes))
