"""One call of `deconvolve`. A part is what it sees: one channel, time point or plane of an image."""

from dataclasses import dataclass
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


def given_blur(image: PreparedImage, index: Index) -> Blur | None:
    return image.psfs[image.layout.which_psf(index)] if image.psfs else None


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


def restore_part(
    image: PreparedImage, index: Index, gamma: CurveChoice, progress: Report | None = None
) -> RestoredPart:
    psf = given_blur(image, index)
    layout, options, noise = image.layout, image.options, image.noise_std
    noise = noise if noise is None or isinstance(noise, float) else layout.arranged(noise)[index]
    values, unit = _values_and_unit(image, index, gamma)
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
