"""A picture has no negative light, and a tone curve would show any as a black halo."""

import numpy as np

from jaxbid.measure.pixels import Pixels
from jaxbid.measure.statistics import averaged

# The radius within which negative light tells of an error.
_REACH = 6
# A shadow is lifted by this many times that error, up to this share of what was observed. More hides halos
# better, but greys true blacks.
_LIFT, _MOST = 1.5, 0.5


def lifted(restored: Pixels, observed: Pixels, least: float) -> Pixels:
    """With its shadows kept above the error that its own negative light shows, and above the share `least` of
    what was observed. Both are 0 at black."""
    error = np.sqrt(averaged(np.minimum(restored, 0) ** 2, _REACH))
    observed = np.maximum(observed, 0)
    floor = np.clip(_LIFT * error, least * observed, _MOST * observed).astype(restored.dtype)
    # The knee meets the unchanged values at twice the floor, with their slope.
    knee = floor * (1 + np.exp(np.minimum(restored / (floor + 1e-12) - 2, 0)))
    return np.where(restored < 2 * floor, knee, restored)
