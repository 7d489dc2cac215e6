"""Quick statistics of an image, in NumPy, so that nothing has to be compiled for them."""

import itertools
import math

import numpy as np
from jaxtyping import Float, Shaped

from jaxbid.annotations import Pixels
from jaxbid.measure.scipy_parts import ndimage

# The median absolute value of a standard Gaussian.
_MEDIAN_SIZE = 0.6745


def binned(image: Shaped[np.ndarray, "..."], factor: int) -> Pixels:
    """The means of cubes of side `factor`. Axes that are too short for that shrink less."""
    for axis, size in enumerate(image.shape):
        step = max(1, min(factor, size // 4))
        # NumPy's own mean is slow over so short an axis.
        parts = (image[(slice(None),) * axis + (slice(at, size - size % step, step),)] for at in range(step))
        image = sum(parts, start=np.zeros((), np.promote_types(image.dtype, np.float32))) / step
    return image


def steepness(image: Pixels) -> float:
    """The root mean square of the gradient's length, over the pixels that are not NaN."""
    steps = (np.diff(image, axis=axis) for axis in range(image.ndim))
    return math.sqrt(sum(np.nansum(step**2) / max(np.isfinite(step).sum(), 1) for step in steps))


def finest_noise(image: Pixels) -> float:
    """The noise, from second differences along every axis. Detail that the blur has left adds to it."""
    axes = [axis for axis, size in enumerate(image.shape) if size > 2]
    for axis in axes:
        image = np.diff(image, 2, axis) / math.sqrt(6)
    sizes = np.abs(image.ravel()[:: 1 + 2 * (image.size // 100_000)])
    # Areas that are clipped or empty have no noise, and say nothing of the rest.
    sizes = sizes[sizes > 1e-7]
    return float(np.median(sizes)) / _MEDIAN_SIZE if axes and sizes.size else 0.0


def quiet_noise(image: Pixels) -> float:
    """As `finest_noise`, in the flattest places. It falls a little short, but detail hardly adds to it."""
    ripple = image
    for axis in range(image.ndim):
        ripple = np.diff(ripple, 2, axis) / math.sqrt(6)
    powers = binned(ripple**2, 8)
    powers = powers[powers > 1e-14]
    return math.sqrt(np.quantile(powers, 0.25)) if powers.size else finest_noise(image)


# A sample, from the two on each side of it.
_CUBIC = np.array([-1, 4, 4, -1]) / 6
# A spike rises above that by this share of the light around it, and so many times more than the PSF's peak.
_CUSP, _SHARPER = 0.25, 8.0


def without_spikes(
    image: Pixels,
    weight: Pixels | None,
    noise: float,
    *,
    shot: float = 0.0,
    ground: float = 0.0,
    psf: Pixels | None = None,
) -> Pixels:
    """The weights, with 0 at hot and dead pixels: those far outside the range of the pixels around them.

    That range reaches two pixels out, since a blurred star has a skirt, and leaves out its own extremes,
    since hot pixels may come in pairs. `shot` and `ground` are as in `Light`. No point under `psf` is one.
    """
    if image.ndim == 3 and min(image.shape) > 4:
        # A hot pixel of the camera runs through all planes.
        seen = np.ones(image.shape, np.float32) if weight is None else np.float32(weight > 0)
        depth = len(image)
        mean = np.sum(image * seen, 0) / np.maximum(seen.sum(0), 1)
        lateral = None if psf is None else psf.sum(0)
        flat = without_spikes(
            mean, seen.max(0), noise / depth**0.5, shot=shot / depth, ground=ground, psf=lateral
        )
        weight = (seen if weight is None else weight) * flat
    # A signal has too few neighbours to spare any.
    rank, peakedness, cusp = int(image.ndim > 1), 3.0, None
    if psf is not None:
        peak = np.unravel_index((point := np.pad(psf, 2)).argmax(), point.shape)
        steps = np.concatenate([step * np.eye(psf.ndim, dtype=int) for step in (-2, -1, 1, 2)])
        skirt = np.sort(beside := point[tuple((peak + steps).T)])
        if image.ndim > 1:
            cusp = max(_CUSP, _SHARPER * (1 - (_CUBIC @ beside.reshape(4, -1)).max() / point.max()))
        peakedness = max(3.0, 2.5 * (point.max() - skirt[~rank]) / (skirt[~rank] - skirt[rank] + 1e-9))
    holed = image if weight is None else np.where(weight > 0, image, np.nan)
    padded = np.pad(holed, 2, constant_values=np.nan)

    def near(axis: int, step: int) -> Pixels:
        corner = [2 + step * (each == axis) for each in range(image.ndim)]
        return padded[tuple(slice(at, at + size) for at, size in zip(corner, image.shape, strict=True))]

    # A spike stands out from one of its two neighbours along every axis, which few other pixels do.
    is_suspect = np.ones(image.shape, bool)
    for axis in range(image.ndim):
        is_suspect &= ~(np.maximum(abs(image - near(axis, -1)), abs(image - near(axis, 1))) <= 8 * noise)
    # A colour of a mosaic has no next neighbours, and without them a star's peak looks like a spike.
    is_suspect &= np.any([np.isfinite(near(axis, step)) for axis in range(image.ndim) for step in (-1, 1)], 0)
    places = np.nonzero(is_suspect)
    around = [near(axis, step)[places] for axis, step in itertools.product(range(image.ndim), (-2, -1, 1, 2))]
    # NaN sorts last.
    low, high = np.sort(around, axis=0)[rank], -np.sort(np.negative(around), axis=0)[rank]
    chance = 8 * noise + 7 * shot + 4 * np.sqrt(shot * np.maximum(high - ground, 0))
    allowed, values = chance + peakedness * (high - low), image[places]
    is_spike = (high >= low) & ((values > high + allowed) | (values < low - allowed))
    if cusp is not None:
        # On the flank of a star that range is wide, but the light still curves no faster than the PSF.
        smooth, top = (_CUBIC @ np.reshape(around, (image.ndim, 4, -1))).max(0), np.max(around, 0)
        is_spike |= values > np.maximum(smooth + 2 * chance + cusp * np.abs(top - ground), top)
    is_suspect[places] = is_spike
    return np.where(is_suspect, 0, np.float32(1) if weight is None else weight)


# A peak that is so many times brighter than its background hides what lies beside it.
_DAZZLING = 30


def without_moats(light: Pixels, noise: float) -> Pixels:
    """With the dips beside dazzling peaks filled to the background, at the cost of those peaks."""
    if light.max() < _DAZZLING * (light.min() + noise):
        return light
    # An opening wipes out the peaks, and a closing the moats.
    background = ndimage.minimum_filter(ndimage.maximum_filter(ndimage.minimum_filter(light, 5), 11), 7)
    is_near = ndimage.maximum_filter(light, 7) > _DAZZLING * (background + noise)
    excess, lack = np.maximum(light - background, 0), is_near * np.maximum(background - light, 0)
    shares = averaged(lack / (averaged(excess, 3) + noise), 3)
    return light + lack - excess * np.minimum(shares, 0.5)


def patched(image: Pixels) -> Pixels:
    """With each NaN replaced by the mean of the smallest surrounding cube that holds a number."""
    missing = np.isnan(image)
    if not missing.any():
        return image
    if missing.all():
        return np.zeros_like(image)
    padded = np.pad(image, [(0, size % 2) for size in image.shape], constant_values=np.nan)
    totals = np.stack([np.where(np.isnan(padded), 0, padded), ~np.isnan(padded)])
    for axis in range(1, totals.ndim):
        totals = (
            totals[(slice(None),) * axis + (slice(0, None, 2),)]
            + totals[(slice(None),) * axis + (slice(1, None, 2),)]
        )
    with np.errstate(invalid="ignore"):
        coarse = patched(totals[0] / totals[1])
    result, holes = image.copy(), np.nonzero(missing)
    result[holes] = coarse[tuple(index // 2 for index in holes)]
    return result


def averaged(image: Shaped[np.ndarray, "..."], radius: int) -> Pixels:
    """The mean over a cube around each pixel."""
    image, side = np.asarray(image, np.promote_types(image.dtype, np.float32)), 2 * radius + 1
    for axis, size in enumerate(image.shape):
        widths = [(radius * (each == axis),) * 2 for each in range(image.ndim)]
        runs = np.moveaxis(np.pad(image, widths, "edge"), axis, 0)
        # Runs that double in length add up sooner than a running total, and lose no digits beside a star.
        total, covered = runs[:size].copy("K"), 1
        for length in (2**power for power in range(1, side.bit_length())):
            runs = runs[: -length // 2] + runs[length // 2 :]
            if side & length:
                total += runs[covered : covered + size]
                covered += length
        image = np.moveaxis(total, 0, axis)
    return image / side**image.ndim


def faded_gradient(image: Pixels) -> Float[np.ndarray, "axes *frame"]:
    """Lone NaN pixels are filled in. Towards a larger hole the gradient fades, as any filling would show."""
    whole, is_seen = patched(image), np.isfinite(image)
    steps = np.stack([np.diff(whole, axis=axis, append=whole.take([-1], axis)) for axis in range(image.ndim)])
    if is_seen.all():
        return steps
    is_clear = averaged(averaged(is_seen, 2) < 0.3, 7) < 1e-3
    # Holes all over the image would leave nothing to measure.
    if is_clear.all() or is_clear.mean() < 0.3:
        return steps
    fading = averaged(averaged(is_clear, 3), 3)
    return steps * fading / np.sqrt(np.mean(fading**2))
