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
from jaxbid.cli.progress import progress_bar
from jaxbid.files.caller import start_engine
from jaxbid.files.errors import RestorationFailed
from jaxbid.report.page import document


def run(arguments: Namespace) -> int:
    path = arguments.output or _default_name(reuse=arguments.force)
    if (suffix := path.suffix.lower()) not in drawing.FORMATS and not document.is_page_name(path):
        raise io.FileError(f"{path} cannot be written: the figure must be .html, .png, .jpg, .pdf or .svg.")
    io.check_destination(path, overwrite=arguments.force)

    sharp, shake, blurred = shaking.shaken_portrait()
    start = time.perf_counter()
    with progress_bar("Restoring") as progress:
        start_engine()
        result = jaxbid.deconvolve(blurred, channel_axis=-1, progress=progress)
    seconds = time.perf_counter() - start
    if not result.status.ok:
        raise RestorationFailed("The restoration diverged, so nothing was written.")

    before, after = (shaking.aligned_psnr(image, sharp, len(shake) // 2) for image in (blurred, result.image))
    gain = f"{after - before:.1f} dB (PSNR from {before:.1f} to {after:.1f})"
    # On one scale with the estimate.
    shake = np.pad(shake, max(len(result.psf) - len(shake), 0) // 2)
    with io.StagedFiles(overwrite=arguments.force) as files, files.open(path) as stream:
        if document.is_page_name(path):
            from jaxbid.report.page import arrays

            facts = {"Measured gain": f"{gain}, against the sharp original."}
            arrays.write(
                stream,
                "jaxbid demo",
                blurred,
                result,
                channel_axis=-1,
                facts=facts,
                other_psfs={"True": shake},
            )
        else:
            pictures = {f"Shaken: {before:.1f} dB": blurred, f"Restored blind: {after:.1f} dB": result.image}
            psfs = {"PSF, estimated": result.psf, "PSF, true": shake}
            drawing.write(stream, drawing.draw(pictures, psfs), suffix)
    for note in result.notes:
        terminal.report(note)
    terminal.say(f"Gain: {gain}, blind, in {seconds:.1f} s.")
    terminal.say(f"Figure: {path}")
    return Exit.SUCCESS


def _default_name(*, reuse: bool) -> Path:
    """A name that is free, so that the demo can be run again and still replaces nothing."""
    names = (Path(f"jaxbid-demo{f'-{number}' if number > 1 else ''}.png") for number in itertools.count(1))
    return next(name for name in names if reuse or not name.exists())
