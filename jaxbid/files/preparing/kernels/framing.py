"""A PSF within the frame of an image."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float
from jaxbid.io.psf.grids import each_scaled
from jaxbid.io.psf.resampling import cut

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


def framed(
    blur: Float[np.ndarray, "..."] | io.PSFGrid, frame: Sequence[int]
) -> tuple[Float[np.ndarray, "..."] | io.PSFGrid, list[str]]:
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
        raise ValueError(f"The PSF ({sizes[0]}) is larger than the image ({sizes[1]}).")
    kept = cut(psf, frame)
    if (lost := 1 - kept.sum() / psf.sum()) < _WINGS:
        return kept, []
    return kept, [f"The PSF ({sizes[0]}) was cut to the image ({sizes[1]}), less {lost:.0%} of its light."]


def _is_too_wide(psf: Float[np.ndarray, "..."], axis: int, limit: int) -> bool:
    heights = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).max(axis=1)
    is_bright = 1.0 * (heights >= _CORE * heights.max())
    return bool(cut(is_bright, [limit]).sum() < is_bright.sum())
