"""Bishop, Molina and Hopgood: the experiment of section 6."""

import dataclasses

import numpy as np
from scipy import signal

import jaxbid as jb
from experiments import datasets
from experiments.papers.report import row, run_parts, save_pictures

REGIONS = {"4×4 blocks": (4, 2.47), "one region": ("all", 1.93), "single pixels": (1, 2.39)}
INSET = np.s_[8:-8, 8:-8]


def lena():
    """Lena with real borders, a Gaussian blur of variance 9, and noise of variance 0.57: ISNR."""
    scene = datasets.classic("lena")
    observed = signal.fftconvolve(scene, datasets.gaussian_psf(9), "valid")
    observed += np.sqrt(0.57) * np.random.default_rng(0).standard_normal(observed.shape)
    sharp, pictures, maps = scene[10:-10, 10:-10], {"observed": observed}, {}

    def isnr(image):
        return f"{datasets.isnr(sharp[INSET], observed[INSET], image[INSET]):.2f}"

    row("regions", "paper", "as printed", "its local variances", "the preset")
    for title, (regions, paper) in REGIONS.items():
        # The printed numbers are in the image's own units, so `fit` runs them.
        (stage,) = jb.presets.get("nonstationary", regions=regions, printed=True).stages
        posterior = jb.fit(stage.model, observed, dataclasses.replace(stage.method, record=False))
        variances = 1 / np.asarray(posterior.precisions["image"])
        literal = np.asarray(posterior.image.mean * posterior.psf.mean.sum())
        result = jb.deconvolve(observed, model=jb.presets.get("nonstationary", regions=regions))
        row(
            title, paper, isnr(literal), f"{variances.min():.1f} to {variances.max():.1f}", isnr(result.image)
        )
        pictures[title] = result.image
        if variances.ndim:
            maps[f"local variances, {title}"] = variances[0]
    save_pictures("bishop", pictures, limits=(0, 255))
    save_pictures("bishop-variances", maps, 2)


if __name__ == "__main__":
    run_parts(__doc__, lena)
