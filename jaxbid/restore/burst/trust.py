"""Whether the PSFs that a burst's frames gave each other can be restored with.

Frames tell each other's blurs apart, but say nothing of a blur that they all share.
"""

from collections.abc import Sequence

import numpy as np

from jaxbid.measure.pixels import Pixels
from jaxbid.measure.scipy_parts import fft

# The others must add this share to the detail that the reference has kept.
_ADDED = 0.04


def are_complementary(psfs: Sequence[Pixels]) -> bool:
    """Whether other frames have kept detail that the first has lost, which shows its blur for what it is."""
    grid = [2 * side for side in psfs[0].shape]
    powers = np.abs(fft.rfft2(np.stack(psfs), grid)) ** 2
    # Each octave counts by its width, not by its area, since the finest is mostly noise.
    radii = np.hypot(np.fft.fftfreq(grid[0])[:, None], np.fft.rfftfreq(grid[1])) + 1 / max(grid)
    return bool(np.sum(powers.max(0) / radii) > (1 + _ADDED) * np.sum(powers[0] / radii))
