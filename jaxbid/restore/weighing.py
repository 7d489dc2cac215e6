"""Weighing a given PSF against the image: whether it is too wide, or lies the wrong way round.

One that is too narrow only leaves some blur, and cannot be told from a softer scene.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxbid.annotations import Pixels
from jaxbid.measure.kernels import likeness, resized, transfer
from jaxbid.measure.plane import Plane
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.spectrum import PowerSpectrum, power_of, steepness_on
from jaxbid.measure.statistics import faded_gradient
from jaxbid.psf.sampling import resampled

# The widths that are tried, as shares of the given one.
_WIDTHS = (0.92, 0.84, 0.77, 0.7, 0.62, 0.54, 0.46, 0.38)
# Another PSF must shrink the spectrum's misfit by this factor, and by so much besides.
_RATIO, _LEAD = 1.5, 0.02
# Two PSFs with a higher correlation give much the same result.
_ALIKE = 0.9
# Under its mirror image, the restored gradients must be this much sparser.
_SPARSER = 0.96
_WINDOW = {1: 2**14, 2: 320, 3: 64}


class Flaw(NamedTuple):
    """`mended` puts a PSF right, as `remedy` says."""

    cause: str
    remedy: str
    mended: Callable[[Pixels], Pixels]


def flaw_of(psf: Pixels, sample: Plane, *, may_turn: bool) -> Flaw | None:
    if not sample.has_spectrum(psf.shape) or psf.min() < -1e-3 * psf.max() or psf.size == 1:
        return None
    spectrum = sample.spectrum(psf.shape)
    misfit = spectrum.misfit(psf)
    if may_turn and (turn := _better_turn(psf, sample, spectrum, misfit)):
        return turn
    # A scene may be as smooth as it likes, but its power does not rise where a blur would have wiped it out.
    if not _is_clearly_below(min(spectrum.misfit(narrowed(psf, each)) for each in _WIDTHS[2::4]), misfit):
        return None
    misfits = np.array([spectrum.misfit(narrowed(psf, each)) for each in _WIDTHS])
    # Narrower ones fit almost as well, and do no harm.
    width = _WIDTHS[int(np.argmax(misfits <= 1.15 * misfits.min() + _LEAD / 4))]
    cause = "The PSF is too wide for the detail that the image has"
    return Flaw(cause, f"it was narrowed to {width:.0%}", partial(narrowed, width=width))


def narrowed(psf: Pixels, width: float) -> Pixels:
    return resized(resampled(psf, [1 / width] * psf.ndim), psf.shape)


def _is_clearly_below(misfit: float, other: float) -> bool:
    return _RATIO * misfit + _LEAD < other


def _turned(psf: Pixels, flips: tuple[int, ...], swaps: bool) -> Pixels:
    """About its origin, which an even side has off its middle."""
    odd = resized(psf, tuple(n | 1 for n in psf.shape))
    return np.flip(odd.swapaxes(-1, -2) if swaps else odd, flips)


def _better_turn(psf: Pixels, sample: Plane, spectrum: PowerSpectrum, misfit: float) -> Flaw | None:
    """The spectrum tells most ways round apart. A PSF and its reverse differ in how sharp an edge they give."""
    axes, fits = range(psf.ndim), max(psf.shape[-2:]) <= min(sample.values.shape[-2:])
    square = resized(psf, tuple(max(psf.shape) | 1 for _ in axes))
    flips = [each for count in axes for each in itertools.combinations(axes[1:], count)]
    ways = [
        way
        for way in itertools.product(flips, (False, True)[: 1 + (psf.ndim > 1 and fits)])
        if max(likeness(square, np.flip(_turned(square, *way), back)) for back in ((), None)) < _ALIKE
    ]
    misfits = {way: spectrum.misfit(_turned(psf, *way)) for way in ways}
    best = min(misfits, key=misfits.__getitem__, default=None)
    flips, swaps = best if best and _is_clearly_below(misfits[best], misfit) else ((), False)
    if likeness(square, np.flip(square)) < _ALIKE and _is_reversed(_turned(psf, flips, swaps), sample):
        flips = tuple(axis for axis in axes if axis not in flips)
    if not (flips or swaps):
        return None
    along = " and ".join("ZYX"[axis - psf.ndim] for axis in flips)
    steps = " and ".join(["transposed"] * swaps + [f"flipped along {along}"] * bool(flips))
    cause = "The image fits this PSF better the other way round"
    return Flaw(cause, f"it was {steps}", partial(_turned, flips=flips, swaps=swaps))


def _is_reversed(psf: Pixels, sample: Plane) -> bool:
    """Both Wiener estimates have one spectrum, and the right one has the sparser gradients."""
    steps = faded_gradient(sample.window((_WINDOW[psf.ndim],) * psf.ndim).with_holes())
    grid, axes = steps.shape[1:], range(1, steps.ndim)
    for axis, n in zip(axes, grid, strict=True):
        fading = np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) / (n / 8), 1).astype(steps.dtype)
        steps = steps * np.expand_dims(fading, [each for each in range(steps.ndim) if each != axis])
    blur = transfer(psf, grid)
    spectra = fft.rfftn(steps, axes=axes) / (power_of(blur) + 0.01 * (steepness_on(grid) + 0.1))
    given, reverse = (np.sum(np.abs(fft.irfftn(spectra * each, grid, axes))) for each in (blur.conj(), blur))
    return bool(reverse < _SPARSER * given)
