"""`jaxbid demo`: shake a picture whose original is known, restore it blind, and measure the gain."""

import base64
import itertools
import time
from argparse import Namespace
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float
from PIL import Image, ImageDraw, ImageFont

import jaxbid
from jaxbid import io
from jaxbid.cli import terminal
from jaxbid.cli.terminal import Exit, progress_bar
from jaxbid.files.caller import start_engine
from jaxbid.report import page
from jaxbid.restore import RestorationFailed

_PSF_SIZE = 21
_NOISE_STD = 0.005

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".pdf": "PDF", ".svg": "SVG"}
_ZOOM = 2
# In pixels of the figure.
_GAP, _CAPTION, _FONT = 12, 36, 20


def run(arguments: Namespace) -> int:
    path = arguments.output or _default_name(reuse=arguments.force)
    if (suffix := path.suffix.lower()) not in _FORMATS and not page.is_page_name(path):
        raise io.FileError(f"{path} cannot be written: the figure must be .html, .png, .jpg, .pdf or .svg.")
    io.check_destination(path, overwrite=arguments.force)

    sharp, shake, blurred = shaken_portrait()
    start = time.perf_counter()
    with progress_bar("Restoring") as progress:
        start_engine()
        result = jaxbid.deconvolve(blurred, channel_axis=-1, progress=progress)
    seconds = time.perf_counter() - start
    if not result.status.ok:
        raise RestorationFailed("The restoration diverged, so nothing was written.")

    before, after = (aligned_psnr(image, sharp, len(shake) // 2) for image in (blurred, result.image))
    gain = f"{after - before:.1f} dB (PSNR from {before:.1f} to {after:.1f})"
    # On one scale with the estimate.
    shake = np.pad(shake, max(len(result.psf) - len(shake), 0) // 2)
    with io.StagedFiles(overwrite=arguments.force) as files, files.open(path) as stream:
        if page.is_page_name(path):
            facts = {"Measured gain": f"{gain}, against the sharp original."}
            page.write_restoration(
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
            _write_figure(stream, _draw(pictures, psfs), suffix)
    for note in result.notes:
        terminal.report(note)
    terminal.say(f"Gain: {gain}, blind, in {seconds:.1f} s.")
    terminal.say(f"Figure: {path}")
    return Exit.SUCCESS


def _default_name(*, reuse: bool) -> Path:
    """A name that is free, so that the demo can be run again and still replaces nothing."""
    names = (Path(f"jaxbid-demo{f'-{number}' if number > 1 else ''}.png") for number in itertools.count(1))
    return next(name for name in names if reuse or not name.exists())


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


def _draw(
    pictures: Mapping[str, Float[np.ndarray, "y x 3"]], psfs: Mapping[str, Float[np.ndarray, "_ _"]]
) -> Image.Image:
    """The pictures in a row and then the PSFs in a column, each under its caption. Needs no extra."""
    height, width = (_ZOOM * side for side in next(iter(pictures.values())).shape[:2])
    cell = (height + _CAPTION) // len(psfs) - _CAPTION
    size = (len(pictures) * (width + _GAP) + cell + 2 * _GAP, _CAPTION + height + _GAP)
    figure, font = Image.new("RGB", size, "white"), ImageFont.load_default(_FONT)

    def place(caption: str, panel: Image.Image, column: int, top: int) -> None:
        left = _GAP + column * (width + _GAP)
        ImageDraw.Draw(figure).text((left, top + (_CAPTION - _FONT) // 2), caption, "black", font)
        figure.paste(panel, (left, top + _CAPTION))

    for column, (caption, values) in enumerate(pictures.items()):
        place(caption, _as_image(values).resize((width, height), Image.Resampling.BICUBIC), column, 0)
    for row, (caption, psf) in enumerate(psfs.items()):
        panel = _as_image(psf / psf.max()).resize((cell, cell), Image.Resampling.NEAREST)
        place(caption, panel, len(pictures), row * (cell + _CAPTION))
    return figure


def _write_figure(stream: BinaryIO, figure: Image.Image, suffix: str) -> None:
    if (format := _FORMATS[suffix]) != "SVG":
        figure.save(stream, format, quality=92)
        return
    figure.save(encoded := BytesIO(), "PNG")
    size = f'width="{figure.width}" height="{figure.height}"'
    image = f'<image {size} href="data:image/png;base64,{base64.b64encode(encoded.getvalue()).decode()}"/>'
    stream.write(f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{image}</svg>'.encode())


def _as_image(values: Float[np.ndarray, "y x *rgb"]) -> Image.Image:
    return Image.fromarray(np.rint(255 * np.clip(values, 0, 1)).astype(np.uint8))
