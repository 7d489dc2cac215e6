"""Bishop, Molina and Hopgood: the experiment of section 6."""

import dataclasses

import numpy as np
from scipy import signal

import jaxbid as jb
from experiments import datasets
from experiments.papers.report import row, save_pictures
from experiments.running import run_parts

REGIONS = {"4×4 blocks": (4, 2.47), "one region": ("all", 1.93), "single pixels": (1, 2.39)}
INSET = np.s_[8:-8, 8:-8]
NOISE_VARIANCE = 0.57


def degraded(name):
    """The observation, and a function that scores its restoration."""
    scene = datasets.halved(name)
    observed = signal.fftconvolve(scene, datasets.gaussian_psf(9), "valid")
    observed += np.sqrt(NOISE_VARIANCE) * np.random.default_rng(0).standard_normal(observed.shape)
    return observed, lambda image: datasets.isnr(scene[10:-10, 10:-10][INSET], observed[INSET], image[INSET])


def by_preset(observed, regions):
    return jb.deconvolve(observed, model=jb.presets.get("nonstationary", regions=regions))


def lena():
    """Lena with real borders, a Gaussian blur of variance 9, and noise of variance 0.57: ISNR."""
    observed, isnr = degraded("lena")
    pictures, maps = {"observed": observed}, {}
    row("regions", "paper", "as printed", "its local variances", "the preset")
    for title, (regions, paper) in REGIONS.items():
        # The printed numbers are in the image's own units, so `fit` runs them.
        (stage,) = jb.presets.get("nonstationary", regions=regions, printed=True).stages
        posterior = jb.fit(stage.model, observed, dataclasses.replace(stage.method, record=False))
        variances = 1 / np.asarray(posterior.precisions["image"])
        literal = np.asarray(posterior.image.mean * posterior.psf.mean.sum())
        result, span = by_preset(observed, regions), f"{variances.min():.1f} to {variances.max():.1f}"
        row(title, paper, f"{isnr(literal):.2f}", span, f"{isnr(result.image):.2f}")
        pictures[title] = result.image
        if variances.ndim:
            maps[f"printed, {title}"], maps[f"the preset, {title}"] = variances[0], result.prior_variances
    save_pictures("bishop", pictures, limits=(0, 255))
    save_pictures("bishop-variances", {title: np.log(each) for title, each in maps.items()})


def blocks():
    """The preset's blocks against one region, and against the one variance that the truth would choose."""
    row("image", "4×4 blocks", "one region", "the best single variance")
    method = jb.Method(jb.Update("point"), iterations=12, record=False)
    for name in ("lena", "boat", "peppers", "airplane"):
        observed, isnr = degraded(name)
        local, single = by_preset(observed, 4), by_preset(observed, "all")
        models = (
            jb.Model(jb.SAR(1 / variance, border="edge"), local.psf, jb.GaussianNoise(1 / NOISE_VARIANCE))
            for variance in 50 * 2.0 ** np.arange(7)
        )
        best = max(isnr(jb.fit(model, observed, method).image.mean) for model in models)
        row(name, *(f"{each:.2f}" for each in (isnr(local.image), isnr(single.image), best)))


if __name__ == "__main__":
    run_parts(__doc__, lena, blocks)
