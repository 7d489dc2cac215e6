"""One call of `deconvolve`. A part is what it sees: one channel, time point or plane of an image."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.files.errors import RestorationFailed
from jaxbid.files.light import Curve, CurveChoice
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.preparing.kernels.making import Blur
from jaxbid.io.annotations import Bool, Float, Real
from jaxbid.runtime.progress import Report

Index = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the restoration of one part found, or was given."""

    psf: Float[np.ndarray, "*kernel"]
    gamma: Curve
    noise_std: float
    predicted_gain: float | None
    status: str
    notes: list[str]
    # If the blur changes over the frame, of which `psf` is then the centre's.
    grid: io.PSFGrid | None = None
    # Each is a `Candidate`.
    candidates: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class RestoredPart:
    """In the file's values. The arrays are Dask's if the image's are."""

    pixels: Float[Any, "*part"]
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
    image: PreparedImage, index: Index, gamma: CurveChoice, progress: Report | None = None
) -> RestoredPart:
    return _deconvolve(image, index, gamma, given_blur(image, index), progress)


def given_blur(image: PreparedImage, index: Index) -> Blur | None:
    return image.psfs[image.layout.which_psf(index)] if image.psfs else None


def resume_part(image: PreparedImage, index: Index, gamma: CurveChoice, saved: Estimate) -> RestoredPart:
    """Go on with an earlier run's estimate, since another would not match the tiles that are finished."""
    if not _is_blind(image):
        return replace(restore_part(image, index, saved.gamma), estimate=saved)
    # An estimated PSF is used more warily than a given one, so only the same search gives the same tiles.
    again = restore_part(image, index, gamma)
    if _agree(again.estimate, saved):
        return replace(again, estimate=saved)
    if saved.psf.size == 1 and saved.status in ("already_sharp", "unreliable"):
        return _left_as_it_is(image, index, saved)
    return replace(_deconvolve(image, index, saved.gamma, saved.grid or saved.psf), estimate=saved)


def _agree(new: Estimate, saved: Estimate) -> bool:
    """But for the rounding of another processor."""
    now, before = (each.grid.psfs if each.grid else each.psf for each in (new, saved))
    is_alike = (new.status, new.gamma, now.shape) == (saved.status, saved.gamma, before.shape)
    return is_alike and bool(np.abs(now - before).sum() < 1e-3 * before.sum())


def _is_blind(image: PreparedImage) -> bool:
    declared = getattr(image.options.model, "psf", None)
    return not image.psfs and (declared is None or isinstance(declared, jaxbid.PSF))


def _left_as_it_is(image: PreparedImage, index: Index, saved: Estimate) -> RestoredPart:
    """Given a PSF of one pixel, `deconvolve` would remove noise that the finished tiles still have."""
    values = _as_floats(image, index)
    if (mask := _mask(image, index)) is not None:
        values = np.where(mask, values, _deconvolve(image, index, saved.gamma, saved.psf).pixels)
    if not image.options.std:
        return RestoredPart(values, None, saved)
    noise = functools.partial(_encoded_noise, saved.gamma, saved.noise_std, image.picture.white or 1)
    return RestoredPart(values, values.map_blocks(noise, dtype=values.dtype), saved)


def _encoded_noise(
    gamma: Curve, noise_std: float, white: int, values: Float[np.ndarray, "*tile"]
) -> Float[np.ndarray, "*tile"]:
    from jaxbid.measure.tone import ToneCurve
    from jaxbid.restore.scene import Units

    units = Units(0.0, 1.0, ToneCurve.parse(gamma), float(white))
    return units.stored_std(units.scaled(values), np.full_like(values, noise_std))


def _as_floats(image: PreparedImage, index: Index) -> Float[Any, "*part"]:
    return image.layout.arranged(image.pixels)[index].astype(np.promote_types(image.pixels.dtype, np.float32))


def _values_and_unit(
    image: PreparedImage, index: Index, gamma: CurveChoice
) -> tuple[Real[Any, "*part"], int]:
    """Under a tone curve, white is 1. Linear data keep their units, which may be photons.

    A copy in floating point would be a large part of the memory, so none is made where `deconvolve` can tell
    white from the type, and the model has no units of its own.
    """
    values, white = image.layout.arranged(image.pixels)[index], image.picture.white or 1
    is_full_range = values.dtype.kind == "u" and white == np.iinfo(values.dtype).max
    if gamma == "linear" or (is_full_range and isinstance(image.options.model, str)):
        return values, 1
    return _as_floats(image, index) / white, white


def _mask(image: PreparedImage, index: Index) -> Bool[Any, "*part"] | None:
    mask = None if image.observed is None else image.layout.arranged(image.observed)[index]
    return None if isinstance(mask, np.ndarray) and mask.all() else mask


def _deconvolve(
    image: PreparedImage,
    index: Index,
    gamma: CurveChoice,
    psf: Blur | None,
    progress: Report | None = None,
) -> RestoredPart:
    layout, options, noise = image.layout, image.options, image.noise_std
    noise = noise if noise is None or isinstance(noise, float) else layout.arranged(noise)[index]
    values, unit = _values_and_unit(image, index, gamma)
    # A resumed run may give the PSF that these have led to.
    search = {"psf_size": options.psf_size, "region": image.region, "candidate": options.candidate}
    result = jaxbid.deconvolve(
        values,
        jaxbid.Varying(psf.psfs, psf.centres) if isinstance(psf, io.PSFGrid) else psf,
        noise_std=noise if noise is None or unit == 1 else noise / unit,
        channel_axis=-1 if layout.colour else None,
        mask=_mask(image, index),
        gamma=gamma,
        progress=progress,
        **image.keywords(unit),
        **(search if psf is None else {}),
    )
    is_lazy = not isinstance(image.pixels, np.ndarray)
    if not result.status.ok or not (is_lazy or np.isfinite(result.image).all()):
        place = ", ".join(
            f"{axis}={at}" for axis, at in zip(layout.letters(layout.looped), index, strict=True)
        )
        message = f"The restoration diverged{f' at {place}' if place else ''}, so nothing was written."
        raise RestorationFailed(message, "diverged")
    estimate = Estimate(
        psf=result.psf,
        gamma=result.gamma,
        noise_std=unit * float(result.noise_std),
        predicted_gain=result.predicted_gain,
        status=str(result.status).replace(" ", "_"),
        notes=list(result.notes),
        grid=psf
        if isinstance(psf, io.PSFGrid)
        else _as_grid(result.psf_grid, layout.lengths(layout.spatial)),
        candidates=result.candidates,
    )
    pixels, std = (each if each is None or unit == 1 else unit * each for each in (result.image, result.std))
    return RestoredPart(pixels, std, estimate)


def _as_grid(varying: Any, frame: Index) -> io.PSFGrid | None:
    if varying is None:
        return None
    return io.PSFGrid(np.asarray(varying.grid, float), varying.places(frame))
