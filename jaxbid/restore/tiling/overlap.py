"""How far the error at a tile's border is felt, and so how much tiles must overlap."""

import numpy as np

from jaxbid.measure.frequencies import steepness_on
from jaxbid.measure.kernels import reach, transfer
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Measurements
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.spectrum import power_of
from jaxbid.operators.space import Shape, fast_size
from jaxbid.presets.camera import apparent_noise

# By number of axes: so many times the blur's reach, and so many pixels more. Volumes get less, as their
# overlap costs so much more.
_REACHES = {1: 5.5, 2: 5.5, 3: 1.5}
_SETTLING = {1: 64, 2: 8, 3: 6}
# So far the border of a tile misleads the network by itself.
_SIGHT = 24
# The error that a border may add, as that of so many more rows of pixels. The errors of an estimated PSF
# hide more.
_TOLERATED, _TOLERATED_IF_ESTIMATED = 0.06, 0.3
# The ringing is followed for this many sides of the PSF.
_FOLLOWED = 6


def by_reach(psf: Pixels) -> Shape:
    """For any model."""
    return tuple(int(radius * _REACHES[psf.ndim]) + _SETTLING[psf.ndim] for radius in reach(psf, 0.995))


def by_ringing(psf: Pixels, measured: Measurements) -> Shape:
    """For a picture, from the tails of its Wiener filter, which tell how far data matter to a pixel.

    They are short for a smooth PSF, and many times its size for a trail that nearly wipes out some frequency.
    """
    grid = (fast_size(2 * _FOLLOWED * max(*psf.shape, 16)),) * psf.ndim
    blur, damping = transfer(psf, grid), 2 * (apparent_noise(measured) / measured.detail) ** 2
    variance = 1 / (power_of(blur) + damping * steepness_on(grid) + 1e-9)
    shares = fft.irfftn(blur.conj() * variance, grid) ** 2 / variance.mean()
    tolerated = _TOLERATED_IF_ESTIMATED if measured.psf_is_estimated else _TOLERATED
    distances, overlaps = np.abs(np.fft.fftfreq(grid[0], 1 / grid[0])).round().astype(int), []
    for axis, radius in enumerate(reach(psf, 0.995)):
        profile = np.bincount(distances, np.moveaxis(shares, axis, 0).reshape(grid[0], -1).sum(1))
        # Summed once, it is the error at each distance from the border; twice, all the error from there on.
        excess = np.cumsum(np.cumsum(profile[::-1]))
        overlaps.append(max(int(np.sum(excess > tolerated)), 2 * int(radius), _SIGHT) + _SETTLING[psf.ndim])
    return tuple(overlaps)
