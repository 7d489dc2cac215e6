"""Weighing a given PSF against the image: whether it is too wide, or lies the wrong way round.

One that is too narrow only leaves some blur, and cannot be told from a softer scene.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxbid.annotations import Pixels
from jaxbid.inference.fitting import fit_levels
from jaxbid.measure.kernels import likeness, resized, second_moments, transfer
from jaxbid.measure.photons import Light
from jaxbid.measure.plane import Plane
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.spectrum import PowerSpectrum, power_of, steepness_on
from jaxbid.measure.statistics import averaged, faded_gradient
from jaxbid.presets.counts import closest_fit
from jaxbid.presets.padding import bridged, padded_inputs
from jaxbid.presets.stage import with_model
from jaxbid.psf.sampling import resampled
from jaxbid.search.declared import prepared

# The widths that are tried, as shares of the given one.
_WIDTHS = (0.92, 0.84, 0.77, 0.7, 0.62, 0.54, 0.46, 0.38)
# Another PSF must shrink the spectrum's misfit by this factor, and by so much besides.
_RATIO, _LEAD = 1.5, 0.02
# A PSF is too wide only by more than this variance, in square pixels.
_BETWEEN = 0.35
# Two PSFs with a higher correlation give much the same result.
_ALIKE = 0.9
# A PSF of less variance, in square pixels, is never turned.
_LEAST_TURNED = 1.5
# Under its mirror image, the restored gradients must be this much sparser.
_SPARSER = 0.96
# A fit that leaves less than the noise has nothing against the PSF. A right one leaves a fifth as much.
_LEFT, _SWEEPS = 0.85, 60
# No PSF is known to a smaller share than this, and fewer lit pixels decide nothing.
_PRECISION, _FEWEST = 0.015, 100
# The share of a PSF that must lie within half the canvas.
_NEAR = 0.85
# Sources that light more than this share of the frame hide its ground.
_FILLED = 0.7
# By number of axes, the sizes of what is fitted, and of what is compared with its reverse.
_CANVAS = {1: (2048,), 2: (128, 128), 3: (32, 48, 48)}
_WINDOW = {1: 2**14, 2: 320, 3: 64}


class Flaw(NamedTuple):
    """`mended` puts a PSF right, as `remedy` says."""

    cause: str
    remedy: str
    mended: Callable[[Pixels], Pixels]


def flaw_of(psf: Pixels, plane: Plane, light: Light | None, *, may_turn: bool) -> Flaw | None:
    """`light` is that of a measurement, and `None` for a picture."""
    sample = prepared(plane, psf.shape, psf)
    if not sample.has_spectrum(psf.shape) or psf.min() < -1e-3 * psf.max() or psf.size == 1:
        return None
    spectrum = cache(partial(sample.spectrum, psf.shape))
    # Within a pixel or two, a turn is no more than a shift.
    may_turn = may_turn and np.trace(second_moments(psf)) > _LEAST_TURNED
    if may_turn and (turn := _better_turn(psf, sample, spectrum)):
        return turn
    width = _width_by_spectrum(psf, spectrum()) if light is None else _width_by_fit(psf, plane, light)
    # A star between pixels is sharper than any light on their grid, which is no fault of the PSF.
    variance = float(np.sum(psf**2) / psf.sum() ** 2) ** (-2 / psf.ndim) / (4 * np.pi)
    if width is None or width >= _WIDTHS[0] or (1 - width**2) * variance < _BETWEEN:
        return None
    cause = "The PSF is too wide for the detail that the image has"
    return Flaw(cause, f"it was narrowed to {width:.0%}", partial(narrowed, width=width))


def _width_by_spectrum(psf: Pixels, spectrum: PowerSpectrum) -> float | None:
    """A scene may be very smooth, but its power does not rise where a blur would have wiped it out."""
    least = min(spectrum.misfit(narrowed(psf, each)) for each in _WIDTHS[2::4])
    if not _is_clearly_below(least, spectrum.misfit(psf)):
        return None
    misfits = np.array([spectrum.misfit(narrowed(psf, each)) for each in _WIDTHS])
    # Narrower ones fit almost as well, and do no harm.
    return _WIDTHS[int(np.argmax(misfits <= 1.15 * misfits.min() + _LEAD / 4))]


def _width_by_fit(psf: Pixels, plane: Plane, light: Light) -> float | None:
    """Nothing is darker than the ground, so no scene gives sharper sources than the PSF."""
    canvas = _CANVAS[psf.ndim]
    # Under a wide haze, much of a window's light comes from sources that the fit does not hold.
    if resized(psf, tuple(n // 2 | 1 for n in canvas)).sum() < _NEAR * psf.sum():
        return None
    psf = resized(psf, tuple(min(k, n - 1) for n, k in zip(canvas, psf.shape, strict=True)))
    psf = psf / psf.sum()
    window = tuple(n - min(k, n // 4) for n, k in zip(canvas, psf.shape, strict=True))
    # Where sources fill the frame, or some are negative, the scene may well dip below its darkest part.
    is_bare = light.lit < _FILLED and not light.is_signed
    floor = max(light.ground - light.noise, light.black) if is_bare else light.black
    sample, light = plane.window(window).without_spikes(psf).lowered(floor), light.lowered(floor)
    is_used = np.isfinite(sample.with_holes()) & ~sample.is_clipped
    level = averaged(np.where(is_used, sample.values, light.ground), 1) - light.ground
    if np.sum(is_lit := is_used & (level > 3 * light.noise)) < _FEWEST:
        return None
    precision = is_used / (light.variance(level + light.ground) + (_PRECISION * level) ** 2)
    pair = bridged(sample.values, sample.weight, canvas)

    def leftover(width: float, sweeps: int = _SWEEPS) -> float:
        """The residual's power over that of the noise, at the scales that a fit should follow."""
        kernel = resized(narrowed(psf, width), canvas).astype(np.float32)
        stage = with_model(closest_fit(light, sample.clip_level, sweeps), psf=kernel, boundary="periodic")
        *_, fitted = fit_levels(padded_inputs(stage, *pair, canvas))
        spectrum = fft.rfftn(np.asarray(fitted.image.mean)) * fft.rfftn(np.fft.ifftshift(kernel))
        blurred = fft.irfftn(spectrum, canvas)
        misses = np.where(is_used, sample.values - resized(blurred, is_used.shape), 0) * np.sqrt(precision)
        return float(np.mean(averaged(misses, 1)[is_lit] ** 2)) * 3**psf.ndim

    # Most PSFs are cleared long before the fit has settled.
    if leftover(1.0, _SWEEPS // 6) <= _LEFT or (left := leftover(1.0)) <= _LEFT:
        return None
    given, found = left, None
    for width in _WIDTHS:
        before, left = left, leftover(width)
        # What narrowing no longer takes away has another cause.
        if 1.2 * left > before:
            break
        found = width
        if left < _LEFT / 2:
            break
    return found if 2.5 * left < given else None


def narrowed(psf: Pixels, width: float) -> Pixels:
    return psf if width == 1 else resized(resampled(_odd(psf), [1 / width] * psf.ndim), psf.shape)


def _odd(psf: Pixels) -> Pixels:
    """With its origin in its middle, where an even side does not have it."""
    return resized(psf, tuple(n | 1 for n in psf.shape))


def _is_clearly_below(misfit: float, other: float) -> bool:
    return _RATIO * misfit + _LEAD < other


def _turned(psf: Pixels, flips: tuple[int, ...], swaps: bool) -> Pixels:
    return np.flip(_odd(psf).swapaxes(-1, -2) if swaps else _odd(psf), flips)


def _better_turn(psf: Pixels, sample: Plane, spectrum: Callable[[], PowerSpectrum]) -> Flaw | None:
    """The spectrum tells most ways round apart. A PSF and its reverse differ in the edges that they give."""
    axes, fits = range(psf.ndim), max(psf.shape[-2:]) <= min(sample.values.shape[-2:])
    square = resized(psf, tuple(max(psf.shape) | 1 for _ in axes))
    flips = [each for count in axes for each in itertools.combinations(axes[1:], count)]
    ways = [
        way
        for way in itertools.product(flips, (False, True)[: 1 + (psf.ndim > 1 and fits)])
        if max(likeness(square, np.flip(_turned(square, *way), back)) for back in ((), None)) < _ALIKE
    ]
    misfits = {way: spectrum().misfit(_turned(psf, *way)) for way in ways}
    best = min(misfits, key=misfits.__getitem__, default=None)
    flips, swaps = best if best and _is_clearly_below(misfits[best], spectrum().misfit(psf)) else ((), False)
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
