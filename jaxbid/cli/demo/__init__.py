"""`jaxbid demo`: shake a picture whose original is known, restore it blind, and measure the gain."""

import itertools
import time
from argparse import Namespace
from pathlib import Path

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.cli import terminal
from jaxbid.cli.demo import drawing, shaking
from jaxbid.cli.exits import Exit
from jaxbid.files.caller import keep_compiled_programs
from jaxbid.files.errors import RestorationFailed

_PSF_SIZE = 21
_NOISE_STD = 0.005


def run(arguments: Namespace) -> int:
    path = arguments.output or _default_name(reuse=arguments.force)
    if (suffix := path.suffix.lower()) not in drawing.FORMATS:
        raise io.FileError(f"{path} cannot be written: the figure must be .png, .jpg, .pdf or .svg.")
    io.check_destination(path, overwrite=arguments.force)

    scene, shake, margin = shaking.portrait(), shaking.camera_shake(_PSF_SIZE), _PSF_SIZE // 2
    truth = scene[margin:-margin, margin:-margin]
    noise = np.random.default_rng(0).normal(0, _NOISE_STD, truth.shape)
    blurred = shaking.convolve_valid(scene, shake) + noise
    start = time.perf_counter()
    with terminal.progress_bar("Restoring") as progress:
        keep_compiled_programs()
        result = jaxbid.deconvolve(blurred, channel_axis=-1, progress=progress)
    seconds = time.perf_counter() - start
    if not result.status.ok:
        raise RestorationFailed("The restoration diverged, so nothing was written.")

    before, after = (shaking.aligned_psnr(image, truth, margin) for image in (blurred, result.image))
    with io.StagedFiles(overwrite=arguments.force) as files, files.open(path) as stream:
        pictures = {f"Shaken: {before:.1f} dB": blurred, f"Restored blind: {after:.1f} dB": result.image}
        psfs = {"PSF, estimated": result.psf, "PSF, true": shake}
        drawing.write(stream, drawing.draw(pictures, psfs), suffix)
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
