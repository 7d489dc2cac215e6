"""The default on generated measurements, with no options: `python -m experiments.instruments.measurements`.

The parts are `true` (the true PSF), `wrong` (its width is off by up to 35%) and `bars`.
"""

import sys

import numpy as np
import tifffile
from scipy import ndimage
from skimage import restoration

import jaxbid as jb
from experiments import datasets
from experiments.instruments.specimens import offsets, specimen

# No number was chosen on these. They cross every scene with every trouble twice.
SEEDS = range(990_000, 990_176)


def error(image, case):
    """Light past the ceiling cannot be known."""
    misses = np.minimum(image, case.ceiling) - np.minimum(case.truth, case.ceiling)
    return float(np.sqrt(np.mean(misses[case.is_valid] ** 2)))


def richardson_lucy(case):
    """Its least error. It is spared the pixels that hold nothing, and its frame is mirrored."""
    nearest = ndimage.distance_transform_edt(~case.is_valid, return_distances=False, return_indices=True)
    observed = case.observed[tuple(nearest)].astype(float)
    lift, margins = -min(observed.min(), 0), [(n, n) for n in case.psf.shape]
    padded, inner = np.pad(observed + lift, margins, "symmetric"), tuple(slice(n, -n) for n in case.psf.shape)
    images = (restoration.richardson_lucy(np.float32(padded), case.psf, n, clip=False) for n in (10, 30, 100))
    return min(error(image[inner] - lift, case) for image in images)


def flux_errors(image, case):
    """Of the points above 20 σ, within 3.5 pixels, where nothing is saturated or missing nearby."""
    errors = []
    for place, flux, sureness in case.points:
        distance = np.sqrt(sum(each**2 for each in offsets(image.shape, place)))
        is_alone = sum(np.linalg.norm(other - place) < 8 for other, _, _ in case.points) == 1
        is_sound = (case.is_valid & (case.observed < case.ceiling))[distance < 6].all()
        if sureness > 20 and is_alone and is_sound:
            errors.append(np.sum((image - case.ground)[distance <= 3.5]) / flux - 1)
    return errors


def false_sources(image, case):
    """Patches 5 σ above the truth, where that is flat all around."""
    is_empty = ndimage.maximum_filter(case.truth, 9) - ndimage.minimum_filter(case.truth, 9) < case.noise
    return ndimage.label(is_empty & case.is_valid & (image - case.truth > 5 * case.noise))[1]


def scored(case):
    result = jb.deconvolve(case.observed, case.psf)
    is_refused = np.array_equal(result.image[case.is_valid], case.observed[case.is_valid])
    return result, error(result.image, case), error(case.observed, case), is_refused


def true(seeds=SEEDS, baseline=richardson_lucy):
    rows, fluxes = [], []
    for case in map(specimen, seeds):
        result, after, before, is_refused = scored(case)
        invented = [false_sources(each, case) for each in (result.image, case.observed)]
        rows.append(
            (
                after / before,
                after / baseline(case),
                is_refused,
                result.status is not jb.Status.COMPLETED,
                *invented,
            )
        )
        fluxes += flux_errors(result.image, case)
        print(f"{case.name:58} {rows[-1][0]:5.2f} {rows[-1][1]:5.2f}", *invented, result.status, flush=True)
    over_input, over_peer, refused, flagged, invented, present = np.transpose(rows)
    fluxes = np.abs(fluxes)
    print(
        f"{len(rows)} cases: {np.sum(over_input > 1)} worse than the input, {refused.sum():.0f} refused,",
        f"{flagged.sum():.0f} flagged; below Richardson-Lucy in {np.mean(over_peer < 1):.0%}, by a median of",
        f"{np.median(over_peer):.2f}; false sources {invented.sum():.0f} against {present.sum():.0f},",
        f"and more than the input's in {np.sum(invented > present)} cases; {len(fluxes)} fluxes",
        f"err by a median of {np.median(fluxes):.1%}, and {np.mean(fluxes < 0.05):.0%} by less than 5%",
    )


def wrong(seeds=SEEDS):
    losses = []
    for seed in seeds:
        width = (1.35, 1.2, 0.65)[seed % 3]
        result, after, before, _ = scored(case := specimen(seed, width))
        losses.append(20 * np.log10(after / before))
        print(f"{case.name:58} {width} {losses[-1]:+.1f} dB", result.status, flush=True)
    print(
        f"{np.sum(np.array(losses) > 0.3)} of {len(losses)} lose over 0.3 dB;",
        f"worst {max(losses):+.1f}, median {np.median(losses):+.1f}",
    )


def relative_error(image, truth):
    """At the image's best scale."""
    image, truth = np.asarray(image, float), np.asarray(truth, float)
    fitted = image * np.vdot(image, truth) / np.vdot(image, image)
    return np.linalg.norm(fitted - truth) / np.linalg.norm(truth)


def bars():
    folder = datasets.data_folder() / "microscopy" / "bars"
    observed, psf, truth = (tifffile.imread(folder / f"{name}.tif") for name in ("data", "kernel", "actual"))
    print(f"bars: {relative_error(jb.deconvolve(observed, psf).image, truth):.3f}")


if __name__ == "__main__":
    jb.enable_cache()
    for part in sys.argv[1:] or ["true", "wrong", "bars"]:
        {"true": true, "wrong": wrong, "bars": bars}[part]()
