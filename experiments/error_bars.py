"""How often 90% intervals hold the truth: `python -m experiments.error_bars CASES SCENES [EACH]`.

CASES is a folder that `field.py make` has filled from the pictures in SCENES. Each case is restored in
colour, with its true PSF and blind. The truth is aligned to a blind result first.
"""

import sys
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import jaxbid as jb
from experiments.intervals import QUANTILE, psf_errors
from jaxbid.measure.kernels import offset_onto, resized

KINDS, RIM = ("shake", "line", "defocus"), 16


def read(path):
    return np.asarray(Image.open(path).convert("RGB"))


def covered(result, truth, *, is_blind):
    image = np.clip(result.image, 0, 255)
    if is_blind:
        edges = (ndimage.gaussian_laplace(each.mean(-1), 1.0)[RIM:-RIM, RIM:-RIM] for each in (truth, image))
        truth = ndimage.shift(truth, (*offset_onto(*edges), 0), mode="nearest")
    return np.mean((np.abs(image - truth) < QUANTILE * result.std)[RIM:-RIM, RIM:-RIM])


def psf_covered(result, true):
    """Among the samples that the estimate or the truth lights."""
    if result.psf_std is None:
        return np.nan
    error, is_lit = psf_errors(result.psf, true)
    return np.mean((error < QUANTILE * result.psf_std)[is_lit])


def measure(path, scenes):
    shot, psf = read(path), np.load(path.parents[1] / "truth" / f"{path.stem}_psf.npy")
    scene = read(scenes / f"{path.stem.split('_', 2)[2]}.png")
    truth, options = (
        resized(scene.astype(float), shot.shape),
        {"channel_axis": -1, "gamma": "srgb", "clip_level": 255},
    )
    seconds = []
    for uncertainty in (False, True):
        start = time.process_time()
        known = jb.deconvolve(shot, psf, uncertainty=uncertainty, **options)
        seconds.append(time.process_time() - start)
    blind = jb.deconvolve(shot, uncertainty=True, **options)
    row = covered(known, truth, is_blind=False), covered(blind, truth, is_blind=True), psf_covered(blind, psf)
    print(
        f"{path.stem:30}",
        *(f"{each:6.1%}" for each in row),
        f"{seconds[1] / seconds[0]:5.1f}",
        blind.status,
        flush=True,
    )
    return *row, seconds[1] / seconds[0]


if __name__ == "__main__":
    jb.enable_cache()
    cases, scenes, count = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else None
    paths = [path for kind in KINDS for path in sorted((cases / "in").glob(f"{kind}_*"))[:count]]
    *shares, cost = np.transpose([measure(path, scenes) for path in paths])
    for name, each in zip(("known PSF", "blind", "the PSF itself"), shares, strict=True):
        inside = np.sum((each >= 0.82) & (each <= 0.96))
        print(
            f"{name}: {np.nanmean(each):.1%}, from {np.nanmin(each):.1%} to {np.nanmax(each):.1%}; ", end=""
        )
        print(f"{inside} of {len(each)} cases lie between 82 and 96%")
    print(f"With a known PSF it takes {np.median(cost):.1f} times the CPU time of the restoration alone.")
