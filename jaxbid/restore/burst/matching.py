"""Where a frame shows what the reference shows. Each is blurred by the other's PSF, so both are alike."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbid.annotations import Pixels
from jaxbid.measure.kernels import second_moments
from jaxbid.measure.photons import COARSEST_GRAIN, Light
from jaxbid.measure.scipy_parts import ndimage
from jaxbid.measure.statistics import averaged, patched

# The errors of two good PSFs displace an edge by this share of their width, and this many pixels more.
_PSF_ERROR, _POSE_ERROR = 0.05, 0.2
# Flicker and vignetting change the light by this share.
_SHADING = 0.015
# Differences of this many standard deviations have moved, as has all within this many pixels of them.
_MOVED, _FRINGE = 3.5, 4


class Match(NamedTuple):
    """How a frame compares with the reference.

    Attributes:
        trust: From 0 where the two differ, to 1.
        share: That of their edges on which they agree.
        misfit: How many times the power of the noise is left of their difference there.
    """

    trust: Pixels
    share: float
    misfit: float


def crossed(reference: Pixels, frame: Pixels, reference_psf: Pixels, psf: Pixels) -> tuple[Pixels, Pixels]:
    """NaN was not observed. Small holes are bridged."""
    # It takes half a second to load.
    from scipy import signal

    def blurred(image: Pixels, kernel: Pixels) -> Pixels:
        margins, kernel = [(side // 2, side // 2) for side in kernel.shape], kernel.astype(np.float32)
        layers = np.stack([np.pad(patched(image), margins, "edge"), np.pad(np.isfinite(image), margins)])
        values, cover = signal.fftconvolve(layers.astype(np.float32), kernel[None], "valid", axes=(1, 2))
        return np.where(cover > 0.9, values, np.nan)

    return blurred(reference, psf), blurred(frame, reference_psf)


def agreement(
    images: tuple[Pixels, Pixels], psfs: tuple[Pixels, Pixels], light: Light, precision: float, slack: float
) -> Match:
    """The reference comes first, and `light` is its. `precision` is the frame's, relative to that.

    `slack` multiplies the errors that are expected of the PSFs.
    """
    first, second = crossed(*images, *psfs)
    is_judged = np.isfinite(first + second)
    if not is_judged.any():
        return Match(np.ones_like(first), 1.0, 1.0)
    level = patched(first)
    squares = np.nan_to_num(first - second) ** 2
    # The lesser of the two, or the edges of what has moved would excuse it.
    edges = np.minimum(
        *(_around(np.sum(np.square(np.gradient(patched(each))), 0)) for each in (level, second))
    )
    noise = light.variance(level) * (np.sum(psfs[1] ** 2) + np.sum(psfs[0] ** 2) / precision) + 1e-30
    # Noise that is not white outlasts the blur better, which the flat places show.
    is_flat = is_judged & (edges <= np.median(edges[is_judged]))
    noise *= np.clip(np.median((squares / noise)[is_flat]) / 0.455, 1, COARSEST_GRAIN**2)
    width = math.sqrt(sum(np.trace(second_moments(psf)) for psf in psfs))
    errors = (slack * (_PSF_ERROR * width + _POSE_ERROR)) ** 2 * edges + (
        _SHADING * (level - light.black)
    ) ** 2
    has_moved = _around(squares) > _MOVED**2 * (noise + errors)
    is_near = ndimage.maximum_filter(has_moved, 2 * (_FRINGE + 2) + 1)
    trust = np.clip(1 - averaged(averaged(is_near, 2), 2), 0, 1)
    weight = np.sqrt(edges) * is_judged + 1e-30
    misfit = np.sum(trust * squares / noise) / (np.sum(trust * is_judged) + 1e-3)
    return Match(trust, float(np.sum(weight * ~has_moved) / np.sum(weight)), max(float(misfit), 1.0))


def flaws(trusts: Sequence[Pixels], mutual: Callable[[], Pixels], width: float) -> Bool[np.ndarray, "..."]:
    """Thin things that only the reference shows, such as a cosmic ray or a satellite's trail.

    `trusts` are those of the other frames in the reference, and `mutual` gives theirs in each other, which
    is low around something that has moved. `width` is that of the blur.
    """
    is_outvoted = np.max(trusts, 0) < 0.5
    ndimage.label(is_outvoted, output=(labels := np.zeros(is_outvoted.shape, np.int32)))
    thick = labels[averaged(is_outvoted, math.ceil(_FRINGE + 5 + 2 * width)) > 0.999]
    is_flaw = is_outvoted & ~np.isin(labels, thick)
    return is_flaw & ~np.isin(labels, labels[mutual() < 0.5]) if is_flaw.any() else is_flaw


def _around(values: Pixels) -> Pixels:
    return np.maximum(ndimage.uniform_filter(values, 5), 0)
