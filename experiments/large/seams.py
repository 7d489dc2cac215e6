"""Tiles against the whole image at 1024², with known PSFs, and the errors along the seams.

The largest PSF is tried at 2048², since under it an image of 1024² is a single tile.

python -m experiments.large.seams
"""

import itertools
from unittest import mock

import numpy as np
from PIL import Image
from scipy import signal

import jaxbid as jb
from experiments import datasets
from jaxbid.restore import pipeline, tiles

NOISE = 0.01
# Pixels this close to a border between tiles count as its seam.
NEAR = 4
CASES = (("natural_01", "gaussian", 1024), ("manmade_01", "kernel_1", 1024), ("people_01", "kernel_4", 2048))


def grey(name):
    return np.asarray(Image.open(datasets.data_folder() / "large" / f"{name}.png").convert("L")) / 255


def observe(scene, kernel, size):
    """The scene is mirrored to reach the size."""
    psf = datasets.gaussian_psf(4.0) if kernel == "gaussian" else grey(kernel) / grey(kernel).sum()
    side, margin = size + len(psf) - 1, len(psf) // 2
    sharp = np.pad(grey(scene), (0, side), "symmetric")[:side, :side]
    noise = np.random.default_rng(0).normal(0, NOISE, (size, size))
    return sharp[margin:-margin, margin:-margin], signal.fftconvolve(sharp, psf, "valid") + noise, psf


def restore(blurred, psf, canvas):
    """The image, and where its seams are."""
    with (
        mock.patch.dict(tiles._CANVAS, {2: canvas}),
        mock.patch.object(pipeline, "restored_tiles", wraps=pipeline.restored_tiles) as run,
    ):
        image = jb.deconvolve(blurred, psf).image
    seams = np.zeros(image.shape, bool)
    for axis, sizes in enumerate(run.call_args.args[0].plan.tiling.cores):
        for border in itertools.accumulate(sizes[:-1]):
            np.moveaxis(seams, axis, 0)[border - NEAR : border + NEAR] = True
    return image, seams


def psnr(errors):
    return -10 * np.log10(np.mean(errors**2))


def main():
    print("| scene | PSF | whole | tiled | seams, whole | seams, tiled |\n" + "| --- " * 6 + "|")
    jb.enable_cache()
    for scene, kernel, size in CASES:
        truth, blurred, psf = observe(scene, kernel, size)
        (whole, none), (tiled, seams) = (restore(blurred, psf, side) for side in (2 * size, tiles._CANVAS[2]))
        assert seams.any() and not none.any()
        before, after = whole - truth, tiled - truth
        scores = (psnr(errors) for errors in (before, after, before[seams], after[seams]))
        print(
            f"| {scene}, {size}² | {kernel}, {len(psf)}² |",
            *(f"{score:.3f} |" for score in scores),
            flush=True,
        )
        picture = np.clip(np.hstack([tiled, 0.5 + 20 * (tiled - whole)]), 0, 1)
        Image.fromarray(np.uint8(255 * picture)).save(datasets.results_folder("large") / f"seams-{scene}.png")


if __name__ == "__main__":
    main()
