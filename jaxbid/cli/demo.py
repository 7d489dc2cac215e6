"""`jaxbid demo`: shake a picture whose original is known, restore it blind, and measure the gain."""

import itertools
import time
from argparse import Namespace
from pathlib import Path

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.cli import terminal
from jaxbid.cli.exits import Exit
from jaxbid.files.caller import keep_compiled_programs
from jaxbid.files.errors import RestorationFailed
from jaxbid.io.annotations import Float
from jaxbid.report import figure

_SIZE = (340, 400)
_PSF_SIZE = 21
_NOISE_STD = 0.005


def run(arguments: Namespace) -> int:
    path = arguments.output or _default_name(reuse=arguments.force)
    figure.check_name(path)
    io.check_destination(path, overwrite=arguments.force)

    scene, shake = portrait(), camera_shake(_PSF_SIZE)
    margin = _PSF_SIZE // 2
    truth = scene[margin:-margin, margin:-margin]
    blurred = convolve_valid(scene, shake) + np.random.default_rng(0).normal(0, _NOISE_STD, truth.shape)
    start = time.perf_counter()
    with terminal.progress_bar("Restoring") as progress:
        keep_compiled_programs()
        result = jaxbid.deconvolve(blurred, progress=progress)
    seconds = time.perf_counter() - start
    if not result.status.ok:
        raise RestorationFailed("The restoration diverged, so nothing was written.")

    before, after = (aligned_psnr(image, truth, margin) for image in (blurred, result.image))
    panels = [
        figure.Panel(f"Before: {before:.1f} dB", blurred, (0.0, 1.0)),
        figure.Panel(f"After: {after:.1f} dB", result.image, (0.0, 1.0)),
        figure.Panel("PSF, estimated", result.psf),
        figure.Panel("PSF, true", _framed_like(shake, result.psf.shape[0])),
    ]
    with io.StagedFiles(overwrite=arguments.force) as files, files.open(path) as stream:
        figure.write(stream, path, panels, "Blind deconvolution: only the shaken picture was given")
    for note in result.notes:
        terminal.report(note)
    terminal.say(
        f"Gain: {after - before:.1f} dB (PSNR from {before:.1f} to {after:.1f}), blind, in {seconds:.1f} s."
    )
    terminal.say(f"Figure: {path}")
    return Exit.SUCCESS


def _default_name(*, reuse: bool) -> Path:
    """A name that is free, so that the demo can be run again and still replaces nothing."""
    names = (Path(f"jaxbid-demo{f'-{number}' if number > 1 else ''}.png") for number in itertools.count(1))
    return next(name for name in names if reuse or not name.exists())


def portrait() -> Float[np.ndarray, "y x"]:
    """The US Navy's public-domain photograph of Grace Hopper, which comes with matplotlib."""
    import matplotlib
    from PIL import Image

    path = Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")
    if not path.is_file():
        raise io.FileError("The demo needs matplotlib's sample data, which this installation leaves out.")
    with Image.open(path) as photograph:
        return np.asarray(photograph.convert("L").resize(_SIZE, Image.Resampling.LANCZOS)) / 255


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
    scene: Float[np.ndarray, "y x"], psf: Float[np.ndarray, "k k"]
) -> Float[np.ndarray, "v u"]:
    """Only pixels whose whole neighbourhood is in the scene, which goes on past the frame as in a camera."""
    spectrum = np.fft.rfft2(scene) * np.fft.rfft2(psf, scene.shape)
    return np.fft.irfft2(spectrum, scene.shape)[psf.shape[0] - 1 :, psf.shape[1] - 1 :]


def aligned_psnr(image: Float[np.ndarray, "y x"], truth: Float[np.ndarray, "y x"], reach: int) -> float:
    """PSNR for a peak of 1 at the best whole-pixel shift, since no blind method can know the true one."""
    inner = truth[reach:-reach, reach:-reach]
    windows = np.lib.stride_tricks.sliding_window_view(image, inner.shape)
    error = min(np.mean((windows[shift] - inner) ** 2) for shift in np.ndindex(windows.shape[:2]))
    return float(-10 * np.log10(error))


def _framed_like(psf: Float[np.ndarray, "k k"], size: int) -> Float[np.ndarray, "n n"]:
    return np.pad(psf, max(0, (size - len(psf)) // 2))
