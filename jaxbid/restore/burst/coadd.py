"""All that frames with known PSFs say about their scene, in two sums over the frames.

With precisions w, transfer functions H and spectra Y, these are `Σ w conj(H) Y` and `Σ w |H|²`. The first
over the root of the second is one frame with white noise, whose transfer function is that root (Zackay and
Ofek's proper co-addition). Its likelihood is that of `Frames`, whatever the number of frames.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from jaxbid.annotations import Pixels
from jaxbid.measure.kernels import resized
from jaxbid.measure.scipy_parts import fft, ndimage
from jaxbid.operators.space import Shape

Colours = Float[np.ndarray, "channels rows columns"]
Spectra = Complex[np.ndarray, "channels rows frequencies"]

# The weight of the squared gradient in the scene that fills the gaps. Less is sharper, but rings.
_SMOOTHNESS = 0.01
# A frequency that keeps less than this share of its power counts as lost.
_FAINT = 1e-3


class CoAdd:
    """On a periodic canvas."""

    def __init__(self, channels: int, canvas: Shape) -> None:
        self.canvas, self.precision = canvas, 0.0
        self.power = np.zeros((canvas[0], canvas[1] // 2 + 1), np.float32)
        self.pull = np.zeros((channels, *self.power.shape), np.complex64)

    def add(self, values: Colours, trust: Pixels, psf: Pixels, precision: float, scene: Spectra) -> None:
        """Where the frame is NaN or has no `trust`, it is taken to show `scene`."""
        transfer = self.transfer(psf)
        expected = transfer * scene
        news = np.nan_to_num(trust * (values - np.asarray(fft.irfft2(expected, self.canvas))))
        self.pull += precision * transfer.conj() * (expected + fft.rfft2(news))
        self.power += precision * np.abs(transfer) ** 2
        self.precision += precision

    def scene(self) -> Spectra:
        """The mean under a Gaussian prior on the gradient."""
        roughness = np.asarray(sum(2 - 2 * np.cos(2 * np.pi * each) for each in self._waves()), np.float32)
        return self.pull / (self.power + _SMOOTHNESS * self.precision * roughness)

    def psf(self, support: Shape, like: Pixels | None = None) -> Pixels:
        """One under which the noise is white: symmetric, or with the phase of `like`.

        Zeros that all frames share are kinks in the symmetric one's spectrum, which give it endless tails.
        """
        transfer = np.sqrt(power := self.power / self.precision)
        if like is not None:
            own = self.transfer(like)
            transfer = own * np.sqrt((power + _FAINT) / (np.abs(own) ** 2 + _FAINT))
        psf = resized(np.fft.fftshift(np.fft.irfft2(transfer, self.canvas)), support)
        return psf / psf.sum()

    def frame(self, psf: Pixels, most: float | Pixels, shift: Sequence[float] = (0, 0)) -> Colours:
        """The scene under this PSF, as far as that takes no more than `most` times the least noise."""
        transfer = self.transfer(psf) * np.exp(-2j * np.pi * sum(map(np.multiply, self._waves(), shift)))
        least = self.precision * (np.abs(transfer) ** 2 / most**2 + 1e-10)
        gain = (transfer / np.maximum(self.power, least)).astype(np.complex64)
        return np.asarray(fft.irfft2(self.pull * gain, self.canvas))

    def clarity(self, variance: float) -> Pixels:
        """The share of each frequency's power that is not noise, whose `variance` is that at precision 1."""
        power = np.abs(self.pull.mean(0)) ** 2 / (self.power + 1e-10) / math.prod(self.canvas)
        power = ndimage.uniform_filter1d(
            ndimage.uniform_filter1d(power.astype(float), 9, 0, mode="wrap"), 9, 1
        )
        noise = min(variance, float(np.median(power)))
        return np.clip(1 - noise / np.maximum(power, 1e-30), 0, 1)

    def transfer(self, psf: Pixels) -> Complex[np.ndarray, "rows frequencies"]:
        return np.asarray(fft.rfft2(np.fft.ifftshift(resized(psf.astype(np.float32), self.canvas))))

    def _waves(self) -> tuple[Pixels, Pixels]:
        return np.fft.fftfreq(self.canvas[0])[:, None], np.fft.rfftfreq(self.canvas[1])


# The others must add this share to the detail that the reference has kept.
_ADDED = 0.04


def are_complementary(psfs: Sequence[Pixels]) -> bool:
    """Whether other frames have kept detail that the first has lost, which pins their PSFs down.

    Frames tell each other's blurs apart, but say nothing of a blur that they all share.
    """
    grid = [2 * side for side in psfs[0].shape]
    powers = np.abs(fft.rfft2(np.stack(psfs), grid)) ** 2
    # Each octave counts by its width, not by its area, since the finest is mostly noise.
    radii = np.hypot(np.fft.fftfreq(grid[0])[:, None], np.fft.rfftfreq(grid[1])) + 1 / max(grid)
    return bool(np.sum(powers.max(0) / radii) > (1 + _ADDED) * np.sum(powers[0] / radii))
