"""A PSF on the voxels of an image and within its frame, with a sum of 1 and its origin at `shape // 2`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Real

import jaxbid
from jaxbid import io
from jaxbid.annotations import Shape
from jaxbid.io.psfs import each_scaled, with_odd_sides
from jaxbid.io.spelling import option

Blur = Float[np.ndarray, "..."] | io.PSFGrid


def checked_blur(psf: Any, frame: Shape) -> Blur:
    """Of an array, a grid, a `Varying`, or an array with twice the image's axes."""
    if not hasattr(psf, "centres"):
        if np.ndim(psf) != 2 * len(frame) or len(frame) == 1:
            return _checked(psf, frame)
        psf = jaxbid.Varying(psf)
    if not isinstance(psf, io.PSFGrid):
        psf.support(frame)
        psf = io.PSFGrid(np.asarray(psf.grid), psf.places(frame))
    psfs = [_checked(each, frame) for each in psf.psfs.reshape(-1, *psf.support)]
    return io.PSFGrid(np.reshape(psfs, psf.psfs.shape), psf.centres)


def _checked(psf: Any, frame: Shape) -> Float[np.ndarray, "..."]:
    psf = np.asarray(psf)
    if psf.dtype.kind not in "biuf":
        raise ValueError("The PSF must be an array of real numbers; render a form with its render(shape).")
    if psf.ndim != len(frame):
        raise ValueError(f"The PSF has {psf.ndim} axes, but the image has {len(frame)} besides its channels.")
    if psf.size == 0:
        raise ValueError(f"The PSF is empty: its shape is {psf.shape}.")
    if np.any(np.greater(psf.shape, frame)):
        raise _too_large(psf.shape, frame)
    return normalised(psf.astype(float), "The PSF")


def normalised(psf: Float[np.ndarray, "*kernel"], name: str) -> Float[np.ndarray, "*kernel"]:
    check_finite(psf, name)
    if not psf.any():
        raise io.FileError(f"{name} is all zero, which a PSF cannot be.")
    if psf.sum() <= 1e-6 * np.abs(psf).sum():
        raise io.FileError(f"{name} sums to zero or less, but a PSF must have a positive sum.")
    return psf / psf.sum()


def check_finite(values: Real[np.ndarray, "..."], name: str) -> None:
    if not np.isfinite(values).all():
        raise io.FileError(f"{name} has NaN or infinite values, which a PSF cannot have.")


def _too_large(psf: Sequence[int], frame: Sequence[int]) -> ValueError:
    return ValueError(
        f"The PSF ({io.describe_shape(psf)}) is larger than the image ({io.describe_shape(frame)})."
    )


def resampled(
    psf: Float[np.ndarray, "..."], steps: Sequence[float], *, is_effective: bool = False
) -> Float[np.ndarray, "..."]:
    """On voxels that are `steps` of its own wide, with a sum of 1.

    A pixel gathers the light that falls on it, but a plane is a sample of the focus. The samples of an
    effective PSF hold a whole pixel's light already, and its origin is the middle of the array.
    """
    from scipy.interpolate import CubicSpline

    is_signed = psf.min() < 0
    for axis, step in enumerate(steps):
        length, is_lateral = psf.shape[axis], axis >= psf.ndim - 2
        if length == 1 or (step == 1 and not (is_effective and is_lateral and length % 2 == 0)):
            continue
        reach, knots = math.ceil(length / 2 / step - 0.5), np.arange(length + 1)
        middle = (length - 1) / 2 if is_effective else _middle(psf, axis)
        places = middle + step * np.arange(-reach, reach + 1)
        if is_effective or not is_lateral:
            psf = np.nan_to_num(CubicSpline(knots[:-1], psf, axis, extrapolate=False)(places))
        else:
            edges = np.clip(np.append(places, places[-1] + step) + (1 - step) / 2, 0, length)
            totals = np.cumsum(np.insert(psf, 0, 0, axis), axis)
            psf = np.diff(CubicSpline(knots, totals, axis)(edges), axis=axis)
    psf = psf if is_signed else np.maximum(psf, 0)
    return psf / psf.sum()


def _middle(psf: Float[np.ndarray, "..."], axis: int) -> float:
    """The origin, unless the spot lies half a sample before it, as on a grid of even size."""
    bright = np.argwhere(psf >= 0.1 * psf.max())
    centre, origin = np.average(bright[:, axis], weights=psf[tuple(bright.T)]), psf.shape[axis] // 2
    return origin - 0.5 * bool(abs(centre - origin + 0.5) < 0.15)


def cut(psf: Float[np.ndarray, "..."], limits: Sequence[int]) -> Float[np.ndarray, "..."]:
    margins = [max(0, (n - limit + 1) // 2) for n, limit in zip(psf.shape, limits, strict=True)]
    # Of an even length, one sample is left where both margins would meet.
    window = [(min(m, n // 2), max(n - m, n // 2 + 1)) for m, n in zip(margins, psf.shape, strict=True)]
    return psf[tuple(slice(*ends) for ends in window)]


# A usual pixel in micrometres, by which sizes in nanometres are told from those in micrometres.
USUAL_PIXEL = 0.5
# Sizes that differ by less are the same size, rounded differently.
_TOLERANCE = 0.02
# A PSF's voxels may be this many times finer, or coarser, than the image's. Beyond that, one of the two
# calibrations is more likely a program's default than a fact.
_FINEST, _COARSEST = 40, 4.01


def voxel_size(
    picture: io.Picture, given: Mapping[str, float] | None, unit: str, usual: float
) -> dict[str, float]:
    """By axis, in `unit`. `given` sizes have no unit, and get the one that brings them nearest to `usual`."""
    if given is None:
        sizes = {axis: io.convert_length(size, picture.unit, unit) for axis, size in picture.spacing.items()}
        return {axis: size for axis, size in sizes.items() if size}
    factors = [io.convert_length(1.0, each, unit) for each in ("um", "nm", picture.unit, unit)]
    factor = min(filter(None, factors), key=lambda each: abs(math.log(each * given["X"] / usual)))
    return {axis: factor * size for axis, size in given.items()}


def on_voxels_of(
    psf: io.Picture, picture: io.Picture, given: Mapping[str, float] | None
) -> tuple[Float[np.ndarray, "..."], list[str]]:
    """The PSF's values on the image's voxels, whose sizes may be `given`, and notes."""
    own = {axis: size for axis, size in psf.spacing.items() if axis in psf.axes}
    sizes = voxel_size(picture, given, psf.unit, own["X"]) if "X" in own else {}
    if sizes and given and given["X"] == 1:
        # Such as 3,1,1, which gives only the ratios.
        pixel = voxel_size(picture, None, psf.unit, 1).get("X", own["X"])
        sizes = {axis: pixel * size for axis, size in given.items()}
    steps = {axis: sizes[axis] / size for axis, size in own.items() if axis in sizes}
    steps = {axis: step for axis, step in steps.items() if abs(step - 1) > _TOLERANCE}
    if any(not 1 / _COARSEST < step < _FINEST for step in steps.values()):
        return psf.pixels, [
            f"The PSF's voxels ({_spelled(own, psf)}) and the image's ({_spelled(sizes, psf)}) differ too "
            "much for both to be right, so the PSF was not resampled."
        ]
    notes = []
    if steps:
        notes.append(f"The PSF was resampled from voxels of {_spelled(own, psf)} to {_spelled(sizes, psf)}.")
    # Beside an oversampling, a pixel scale may be that of the detector.
    if not {"X", "Y"} & set(steps) and abs((factor := psf.native.get("oversampling", 1)) - 1) > _TOLERANCE:
        steps |= {"Y": factor, "X": factor}
        notes.append(f"The PSF is oversampled {factor:.4g} times, and was binned to the image's pixels.")
    if not steps:
        return psf.pixels, []
    notes[-1] = f"{notes[-1][:-1]}; {option('raw_psf')} keeps it as it is."
    is_effective = psf.native.get("is_effective", False)
    values = with_odd_sides(psf.pixels) if is_effective else psf.pixels
    return resampled(values, [steps.get(axis, 1) for axis in psf.axes], is_effective=is_effective), notes


def _spelled(sizes: Mapping[str, float], psf: io.Picture) -> str:
    return f"{' x '.join(f'{sizes[axis]:.4g}' for axis in psf.axes if axis in sizes)} {psf.unit}".strip()


_MAX_RENDERED_SAMPLES = 2**27
# A cut that loses less than this share of the light is not worth a note.
_WINGS = 0.01
# A PSF that is still this bright, against its peak, at the side of the image does not belong to it.
_CORE = 0.5


def rendered(form: Any, label: str, frame: Sequence[int]) -> Float[np.ndarray, "..."]:
    import equinox as eqx

    from jaxbid.model.psf.optics import OpticsPSF

    if form.axes not in (None, len(frame)):
        raise ValueError(f"{label} needs a {form.axes}-D image.")
    reach = np.asarray(form.reach())
    reaches = reach if reach.ndim else [reach] * len(frame)
    support = tuple(min(2 * math.ceil(each) + 1, io.MAX_PSF_SIZE) for each in reaches)
    if isinstance(form, OpticsPSF) and len(support) == len(frame):
        # Its haze has no end, so it is cut in any case. NumPy renders it sooner than JAX compiles it.
        return np.asarray(form.render(form.support(frame)))
    if math.prod(support) > _MAX_RENDERED_SAMPLES:
        raise ValueError(f"{label} is too large to hold in memory.")
    # One program compiles far sooner than each of its operations alone.
    return np.asarray(eqx.filter_jit(type(form).render)(form, support))


def framed(blur: Blur, frame: Sequence[int]) -> tuple[Blur, list[str]]:
    """With the axes of an image of this shape, and no larger; and a note if that loses light."""
    if not isinstance(blur, io.PSFGrid):
        return _framed(blur, frame)
    mean, notes = _framed(blur.psfs.mean(axis=tuple(range(len(frame)))), frame)
    if math.prod(blur.cells) == 1:
        return mean, notes
    return io.PSFGrid(each_scaled(cut(blur.psfs, (*blur.cells, *frame))), blur.centres), notes


def _framed(
    psf: Float[np.ndarray, "..."], frame: Sequence[int]
) -> tuple[Float[np.ndarray, "..."], list[str]]:
    if len(frame) == 1 and psf.size == max(psf.shape):
        psf = psf.ravel()  # A signal's PSF may be a row or a column.
    if psf.ndim == 3 and len(frame) == 2:
        plane, notes = _framed(psf[len(psf) // 2], frame)
        note = "The image is one plane, so the PSF was taken for a volume, and cut to its plane in focus."
        return plane, [note, *notes]
    psf = psf.reshape((1,) * (len(frame) - psf.ndim) + psf.shape)
    sizes = io.describe_shape(psf.shape), io.describe_shape(frame)
    lateral = range(psf.ndim)[-2:]
    if psf.ndim > len(frame) or any(_is_too_wide(psf, axis, frame[axis]) for axis in lateral):
        raise _too_large(psf.shape, frame)
    kept = cut(psf, frame)
    if (lost := 1 - kept.sum() / psf.sum()) < _WINGS:
        return kept, []
    return kept, [f"The PSF ({sizes[0]}) was cut to the image ({sizes[1]}), less {lost:.0%} of its light."]


def _is_too_wide(psf: Float[np.ndarray, "..."], axis: int, limit: int) -> bool:
    heights = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).max(axis=1)
    is_bright = 1.0 * (heights >= _CORE * heights.max())
    return bool(cut(is_bright, [limit]).sum() < is_bright.sum())
