"""Which of a colour mosaic's interpolated values count as data."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.preparing import noise
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.sources.colours import Sites
from jaxbid.io.annotations import Bool, Float


def at_sensor_sites(image: PreparedImage) -> PreparedImage:
    """Under a known PSF, only the measured ones. The blind search needs whole neighbours, so it gets all."""
    pattern, observed = image.picture.colour_filter, image.observed
    if not pattern:
        return image
    if not image.psfs:
        return image if observed is None else replace(image, observed=_away_from_bad_pixels(observed))
    sites, pixels = Sites(pattern, image.layout.shape), image.pixels
    sites = sites[()] if isinstance(pixels, np.ndarray) else io.in_chunks(sites, pixels.chunks)
    std = _noise_by_colour(image) if image.noise_std is None else image.noise_std
    return replace(image, observed=sites if observed is None else observed & sites, noise_std=std)


def _away_from_bad_pixels(observed: Bool[Any, "*shape"]) -> Bool[Any, "*shape"]:
    """The interpolation has spread their values to the next pixels."""
    for axis in (-2, -1):
        observed = observed & np.roll(observed, 1, axis) & np.roll(observed, -1, axis)
    return observed


def _noise_by_colour(image: PreparedImage) -> Float[Any, "*shape"] | None:
    """Measured here, since `deconvolve` finds the noise from neighbours, which no colour has."""
    pattern, pixels = image.picture.colour_filter, image.pixels
    frame = tuple(n // 2 for n in pixels.shape[:-3])
    levels = []
    for colour, sites in enumerate(Sites(pattern, pixels.shape).tile):
        (row, column), *_ = np.argwhere(sites)
        lattice = *frame, colour, slice(row, None, len(pattern)), slice(column, None, len(pattern[0]))
        units = 1.0 if image.observed is None else np.where(image.observed[lattice], 1.0, np.nan)
        levels.append(noise.roughness(pixels[lattice], units, 1))
    if not any(levels):
        return None
    stds = np.array([level or max(levels) for level in levels], np.float32)[:, None, None]
    stds = stds if isinstance(pixels, np.ndarray) else io.in_chunks(stds, -1)
    return np.broadcast_to(stds, pixels.shape)
