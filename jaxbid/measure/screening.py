"""What a measurement's own values say of its pixels: which hold nothing, and where the sensor saturates."""

import numpy as np
from jaxtyping import Bool

from jaxbid.annotations import Pixels
from jaxbid.measure.scipy_parts import ndimage
from jaxbid.measure.statistics import finest_noise

Mask = Bool[np.ndarray, "..."]

# A fill value lies so many times further from the next value than that one does from the median: below the
# data, and above them, where a star's peak may stand far out.
_APART = (1.5, 30)
_MOST_FILLS = 3
# Around an area without data, the value that marks it makes up less than this share of the pixels.
_STRAY = 0.2
# A value of so many times the usual one beside such an area is a cut, which is felt this far.
_CLIFF, _REACH = 7, 10
# So many pixels at the greatest value, and so many times as many as at the next ones, have saturated.
_PILED, _PILING = 4, 3


def blank_pixels(image: Pixels) -> Mask | None:
    """Those that hold a fill value, or lie in an area of zeros that registration has left.

    The image is NaN where it was not observed.
    """
    is_blank = np.zeros(image.shape, bool)
    for _ in range(_MOST_FILLS):
        if (fill := _fill_value(image)) is None:
            break
        is_blank |= image == fill
        image = np.where(is_blank, np.nan, image)
    if (is_zero := image == 0).any():
        is_blank |= _cut_out(image, is_zero)
    return is_blank if is_blank.any() else None


def ceiling(image: Pixels) -> float | None:
    """The greatest value, if noisy data pile up there."""
    top = np.nanmax(image, initial=-np.inf)
    if (count := np.sum(image == top)) < 2 or not (below := image[image < top]).size:
        return None
    highest = np.partition(below, max(below.size - 4 * count - 64, 0))[-4 * count - 64 :]
    counts = np.unique(highest, return_counts=True)[1]
    is_full = top > 254 and float(np.log2(top + 1)).is_integer()
    usual = np.mean(counts[-3:])
    is_piled = count >= (2 if is_full else _PILED) and count >= min(
        _PILING * usual - is_full, counts[-1] + 10
    )
    return float(top) if is_piled and finest_noise(np.where(image < top, image, np.nan)) > 0 else None


def _fill_value(image: Pixels) -> float | None:
    """An extreme that no blurred source could have left so far from all other values."""
    sample = image.ravel()[:: 1 + 2 * (image.size // 50_000)]
    for sign, extreme, apart in zip((-1, 1), (np.nanmin, np.nanmax), _APART, strict=True):
        value = float(extreme(image, initial=-sign * np.inf))
        others = sample[(sample != value) & np.isfinite(sample)]
        if len(others) < 16:
            continue
        middle = float(np.median(others))
        scatter = 3 * float(np.mean(np.abs(others - middle), dtype=float))
        # The sample rules most images out without a pass over all their pixels.
        rests = (float(extreme(each[each != value])) for each in (others, image))
        if all(
            abs(value - each) > apart * max(abs(each - middle), min(scatter, abs(value) / 100)) > 0
            for each in rests
        ):
            return value
    return None


def _cut_out(image: Pixels, is_zero: Mask) -> Mask:
    """Blur leaves no abrupt edge, so zeros that end at one were put there. Dark counts fade into theirs."""
    lateral = tuple(range(image.ndim))[-2:]

    def grown(mask: np.ndarray, radius: int) -> np.ndarray:
        return np.asarray(ndimage.maximum_filter(mask, 2 * radius + 1, axes=lateral))

    is_area = grown(~grown(~is_zero & np.isfinite(image), 1), 1) & is_zero
    if not is_area.any():
        return is_area
    is_near, is_seen = grown(is_area, 1), np.isfinite(image)
    edge, beyond = (
        image[is_near & ~is_area & is_seen],
        image[grown(is_area, 4) & ~grown(is_area, 2) & is_seen],
    )
    if not (edge.size and beyond.size and finest_noise(np.where(is_near, np.nan, image))):
        return np.zeros_like(is_area)
    step = np.median(np.abs(edge[edge != 0])) if edge.any() else np.inf
    quantum = np.diff(np.unique(np.concatenate([[0], edge, beyond]))).min(initial=np.inf)
    is_counted = step <= 2 * quantum and np.sum(np.abs(np.abs(image) - quantum) <= 1e-6 * quantum) > 2
    if is_counted or np.mean(beyond == 0) > _STRAY or step < 0.6 * np.median(np.abs(beyond)):
        # Among dark counts, only a cut through something bright shows.
        sizes = np.abs(np.nan_to_num(image))
        if not (is_cliff := is_near & (sizes > _CLIFF * step)).any():
            return is_cliff
        # A hot pixel is none.
        sizes = np.asarray(ndimage.median_filter(sizes, 3, axes=lateral))
        is_cliff &= sizes > np.maximum(_CLIFF * step, 0.4 * grown(sizes, 2))
        return is_area & grown(is_cliff, _REACH) & (is_cliff.sum() >= image.ndim + 1)
    # The thin tip of a wedge belongs to it, unless counts of 0 are common.
    return is_zero if np.mean(is_zero[~is_near]) < 0.01 else is_area
