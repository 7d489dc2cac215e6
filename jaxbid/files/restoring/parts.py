"""One call of `deconvolve`. A part is what it sees: one channel, time point or plane of an image."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxbid
from jaxbid.files import light
from jaxbid.files.caller import Progress
from jaxbid.files.errors import RestorationFailed
from jaxbid.files.light import ToneCurve
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.io.annotations import Bool, Float

Index = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the restoration of one part found, or was given."""

    psf: Float[np.ndarray, "*kernel"]
    curve: ToneCurve
    noise_std: float
    status: str
    notes: list[str]


@dataclass(frozen=True, eq=False)
class RestoredPart:
    """In linear light. The arrays are Dask's if the image's are."""

    light: Float[Any, "*part"]
    std: Float[Any, "*part"] | None
    estimate: Estimate


def indices(image: PreparedImage) -> list[Index]:
    """Of the parts with any valid pixel."""
    layout = image.layout
    if image.observed is None:
        return list(np.ndindex(layout.lengths(layout.looped)))
    within = tuple(range(len(layout.looped), len(layout.shape)))
    is_valid = np.asarray(layout.arranged(image.observed).any(axis=within))
    return [index for index in np.ndindex(is_valid.shape) if is_valid[index]]


def restore_part(
    image: PreparedImage, index: Index, curve: ToneCurve, progress: Progress | None = None
) -> RestoredPart:
    psf = image.psfs[image.layout.which_psf(index)] if image.psfs else None
    return _deconvolve(image, index, curve, psf, image.options.psf_size, progress)


def resume_part(image: PreparedImage, index: Index, saved: Estimate) -> RestoredPart:
    """Go on with an earlier run's estimate, since another would not match the tiles that are finished."""
    # An estimated PSF is used more warily than a given one, so only the same search gives the same tiles.
    again = restore_part(image, index, saved.curve)
    if not _is_blind(image) or _agree(again.estimate, saved):
        return RestoredPart(again.light, again.std, saved)
    if saved.psf.size == 1 and saved.status in ("already_sharp", "unreliable"):
        return _left_as_it_is(image, index, saved)
    part = _deconvolve(image, index, saved.curve, saved.psf)
    return RestoredPart(part.light, part.std, saved)


def _agree(new: Estimate, saved: Estimate) -> bool:
    """But for the rounding of another processor."""
    is_alike = (new.status, new.curve, new.psf.shape) == (saved.status, saved.curve, saved.psf.shape)
    return is_alike and float(np.abs(new.psf - saved.psf).sum()) < 1e-3


def _is_blind(image: PreparedImage) -> bool:
    declared = getattr(image.options.model, "psf", None)
    return not image.psfs and (declared is None or isinstance(declared, jaxbid.PSF))


def _left_as_it_is(image: PreparedImage, index: Index, saved: Estimate) -> RestoredPart:
    """Given a PSF of one pixel, `deconvolve` would remove noise that the finished tiles still have."""
    values = saved.curve.to_linear(image.layout.arranged(image.pixels)[index])
    values = values.astype(np.promote_types(values.dtype, np.float32))
    if (mask := _mask(image, index)) is not None:
        values = np.where(mask, values, _deconvolve(image, index, saved.curve, saved.psf).light)
    return RestoredPart(values, np.full_like(values, saved.noise_std) if image.options.std else None, saved)


def _mask(image: PreparedImage, index: Index) -> Bool[Any, "*part"] | None:
    mask = None if image.observed is None else image.layout.arranged(image.observed)[index]
    return None if isinstance(mask, np.ndarray) and mask.all() else mask


def _deconvolve(
    image: PreparedImage,
    index: Index,
    curve: ToneCurve,
    psf: Float[np.ndarray, "*kernel"] | None,
    psf_size: int | tuple[int, ...] | None = None,
    progress: Progress | None = None,
) -> RestoredPart:
    layout, options, noise = image.layout, image.options, image.noise_std
    clip_level = light.clip_level(image.picture, curve, options.clip_level)
    result = jaxbid.deconvolve(
        curve.to_linear(layout.arranged(image.pixels)[index]),
        psf,
        psf_size=psf_size,
        model=options.model,
        boundary=options.boundary,
        noise_std=noise if noise is None or isinstance(noise, float) else layout.arranged(noise)[index],
        channel_axis=-1 if layout.colour else None,
        mask=_mask(image, index),
        uncertainty=options.std is not None,
        spacing=image.spacing and tuple(map(float, image.spacing)),
        clip_level=clip_level and float(clip_level),
        progress=progress,
    )
    is_lazy = not isinstance(image.pixels, np.ndarray)
    if not result.status.ok or not (is_lazy or np.isfinite(result.image).all()):
        place = ", ".join(
            f"{axis}={at}" for axis, at in zip(layout.letters(layout.looped), index, strict=True)
        )
        message = f"The restoration diverged{f' at {place}' if place else ''}, so nothing was written."
        raise RestorationFailed(message, "diverged")
    status = str(result.status).replace(" ", "_")
    estimate = Estimate(result.psf, curve, float(result.noise_std), status, list(result.notes))
    return RestoredPart(result.image, result.std, estimate)
