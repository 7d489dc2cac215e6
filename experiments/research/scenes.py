"""Natural scenes in 0..1, and their degradation with real borders."""

import numpy as np
from PIL import Image
from scipy import signal

from experiments.datasets import data_folder


def natural():
    """The 24 scenes, in the order of their names."""
    paths = sorted((data_folder() / "natural").glob("*.png"))
    return [np.asarray(Image.open(path).convert("L"), np.float32) / 255 for path in paths]


def centre(scene, side):
    top, left = ((n - side) // 2 for n in scene.shape)
    return scene[top : top + side, left : left + side]


def degrade(scene, psf, noise_std, rng):
    """The part of the scene whose blur is fully determined, and that part blurred, with noise."""
    blurred = signal.fftconvolve(scene, psf, "valid")
    sharp = scene[tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, blurred.shape, strict=True))]
    return sharp, (blurred + noise_std * rng.standard_normal(blurred.shape)).astype(np.float32)


def psnr(sharp, restored):
    """In dB, over the last two axes."""
    return -10 * np.log10(np.mean((np.asarray(restored) - sharp) ** 2, axis=(-2, -1)))
