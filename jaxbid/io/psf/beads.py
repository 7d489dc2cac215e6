"""A PSF file that holds a whole field of beads."""

from typing import TYPE_CHECKING

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.io.errors import Refusal
from jaxbid.io.spelling import option

if TYPE_CHECKING:
    from jaxbid.measure.spots.field import Field

# A smaller frame cannot hold two beads apart.
_LEAST_SIDE = 20
# Another bead lies this many widths away, and has this share of the height. Nearer or fainter spots are
# lobes and ghosts of the one PSF.
_APART, _COMPARABLE = 4, 0.1
# A clump may outshine the beads, but what is below this share of it is the grain in the wings of a PSF.
_FAINTEST = 0.05
# Between beads the light falls below this share of their height, within a patch of this many widths.
_DARK, _WIDEST = 0.04, 7
# So many small patches are beads, whatever else lies among them.
_MANY = 4


def _has_noise(values: Float[np.ndarray, "..."]) -> bool:
    """Whether the dim half is rough, as a camera's background is. White noise turns at 2 samples in 3."""
    steps = np.diff(values)
    is_dim = values[..., 1:-1] <= np.median(values)
    return bool(np.mean((steps[..., 1:] * steps[..., :-1] < 0)[is_dim]) > 0.3)


def averaged_beads(
    values: Float[np.ndarray, "..."], clip_level: float | None
) -> tuple[Float[np.ndarray, "..."], str] | None:
    """The mean of the beads, and a note. None if `values` are one PSF."""
    if values.ndim < 2 or min(values.shape[-2:]) < _LEAST_SIDE:
        return None
    from jaxbid.measure.spots.averaging import average
    from jaxbid.measure.spots.finding import find_spots

    field = find_spots(np.where(values >= (clip_level or np.inf), np.inf, values), faintest=_FAINTEST)
    # A computed kernel may well have an echo.
    if (count := _count_beads(field)) < (2 if values.ndim == 3 or _has_noise(values) else 3):
        return None
    mean = average(field)
    if values.ndim == 2 and count < _MANY and (mean is None or mean.spots < 2):
        return None  # The knots of a faint trail.
    if mean is None:
        # Neighbours are subtracted, so crowded beads will do if they agree.
        mean = average(field.pardoned({"crowded": ""}))
        mean = mean if mean is not None and mean.spots > 1 else None
    if mean is None:
        raise Refusal(
            f"holds several spots, but no clean beads that agree ({field.census() or 'all differ'}); "
            f"crop it to one bead, or pass {option('raw_psf')} if it is one PSF"
        )
    return mean.psf, (
        f"The PSF file holds a field of beads, {mean.spots} of which gave the PSF; "
        f"{option('raw_psf')} takes it as one PSF."
    )


def _count_beads(field: "Field") -> int:
    """The patches of light that lie apart, if they are small; a trail or a speckle pattern has none."""
    from scipy import ndimage

    from jaxbid.measure.spots.field import EXTENDED

    whole = [spot for spot in field.spots if spot.fault in ("", "saturated", EXTENDED)]
    # No trail has depth, so in a volume any patches that lie apart are beads, however crowded.
    is_volume = field.light.ndim == 3
    whole += [spot for spot in field.spots if is_volume and spot.fault == "crowded"]
    if not whole:
        return 0
    first, shape = (field.points or whole)[0], field.light.shape[-2:]
    alike = [spot for spot in whole if spot.height > 2 * _COMPARABLE * first.height]
    far = sum(np.hypot(*((spot.place - first.place) / first.widths)[-2:]) > _APART for spot in alike)
    if is_volume and field.points and far:
        return 1 + int(far)  # Their patches may touch.
    flat = ndimage.uniform_filter(field.light.reshape(-1, *shape), 3, axes=(1, 2)).max(axis=0)
    labels, height = np.zeros(shape, int), flat[tuple(first.place[-2:])]
    ndimage.label(flat > max(_DARK * height, 2 * field.noise), np.ones((3, 3)), output=labels)
    patches = [
        patch
        for label, patch in enumerate(ndimage.find_objects(labels), start=1)
        if flat[patch].max() >= _COMPARABLE * height and np.sum(labels[patch] == label) > 9
    ]
    widest = np.inf if is_volume else _WIDEST
    small = [patch for patch in patches if max(flat[patch].shape / first.widths[-2:]) < widest]
    if not small or len(small) < min(len(patches), _MANY):
        return 0
    middles = np.array([[(part.start + part.stop) / 2 for part in patch] for patch in small])
    return len(small) if np.hypot(*(np.ptp(middles, axis=0) / first.widths[-2:])) > _APART else 1
