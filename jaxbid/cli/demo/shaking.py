"""A photograph, a camera shake to blur it by, and the measure of how near a result comes to the original."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from jaxbid.io.annotations import Float

_PSF_SIZE = 21
_NOISE_STD = 0.005


class Shaken(NamedTuple):
    sharp: Float[np.ndarray, "y x 3"]
    psf: Float[np.ndarray, "k k"]
    blurred: Float[np.ndarray, "y x 3"]


def shaken_portrait() -> Shaken:
    scene, shake, margin = portrait(), camera_shake(_PSF_SIZE), _PSF_SIZE // 2
    sharp = scene[margin:-margin, margin:-margin]
    noise = np.random.default_rng(0).normal(0, _NOISE_STD, sharp.shape)
    return Shaken(sharp, shake, convolve_valid(scene, shake) + noise)


def portrait() -> Float[np.ndarray, "y x 3"]:
    """NASA's public-domain photograph of Eileen Collins, on which nothing was trained.

    Once blurred, it just fits one of the standard canvases.
    """
    with Image.open(Path(__file__).with_name("astronaut.jpg")) as photo:
        return np.asarray(photo) / 255


def camera_shake(size: int) -> Float[np.ndarray, "size size"]:
    """The trail of a hand that swings and hesitates, with its centre of mass at the origin."""
    phase = np.linspace(0, 1, 2000)
    trail = np.stack(
        [np.sin(5.2 * phase + 0.4) + 0.3 * np.sin(11 * phase), 2 * phase + 0.7 * np.cos(6 * phase)]
    )
    trail -= trail.mean(axis=1, keepdims=True)
    trail *= (size // 2 - 2) / np.abs(trail).max()
    # Each instant's light is shared between the nearest pixels.
    rows, columns = np.maximum(0, 1 - np.abs(trail[..., None] - (np.arange(size) - size // 2)))
    return rows.T @ columns / len(phase)


def convolve_valid(
    scene: Float[np.ndarray, "y x 3"], psf: Float[np.ndarray, "k k"]
) -> Float[np.ndarray, "v u 3"]:
    """Only pixels whose whole neighbourhood is in the scene, which goes on past the frame as in a camera."""
    frame = scene.shape[:2]
    spectrum = np.fft.rfft2(scene, axes=(0, 1)) * np.fft.rfft2(psf, frame)[..., None]
    return np.fft.irfft2(spectrum, frame, axes=(0, 1))[psf.shape[0] - 1 :, psf.shape[1] - 1 :]


def aligned_psnr(image: Float[np.ndarray, "y x 3"], truth: Float[np.ndarray, "y x 3"], reach: int) -> float:
    """PSNR for a peak of 1 at the best whole-pixel shift, since no blind method can know the true one."""
    inner = truth[reach:-reach, reach:-reach]
    windows = np.lib.stride_tricks.sliding_window_view(image, inner.shape)
    error = min(np.mean((windows[shift] - inner) ** 2) for shift in np.ndindex(windows.shape[:3]))
    return float(-10 * np.log10(error))
