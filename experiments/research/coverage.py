"""How many pixels the 90% intervals cover, on draws from the model and on natural scenes.

python -m experiments.research.coverage
"""

import time

import numpy as np
from matplotlib.figure import Figure

import jaxbid as jb
from experiments.datasets import gaussian_psf, results_folder
from experiments.intervals import QUANTILE
from experiments.research.scenes import centre, degrade, natural, psnr

PSF, NOISE = gaussian_psf(2.0, 9), 0.01


def gaussian_scene(side, white, smooth, rng):
    """A draw from the prior with these strengths on the pixels and on their first differences."""
    gain = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(side))
    precision = white + smooth * (gain[:, None] + gain)
    return np.fft.ifft2(np.fft.fft2(rng.standard_normal((side, side))) / np.sqrt(precision)).real


def measure(name, model, method, cases):
    """Print the coverage over all the cases, and return their means and standard deviations."""
    sharp, observed = map(np.stack, zip(*cases, strict=True))
    jb.fit(model, observed[0], method).image.mean.block_until_ready()
    start = time.process_time()
    images = [jb.fit(model, each, method).image for each in observed]
    mean, std = np.stack([each.mean for each in images]), np.stack([each.std for each in images])
    seconds = (time.process_time() - start) / len(cases)
    covered = 100 * (np.abs(mean - sharp) < QUANTILE * std)
    slope = np.hypot(*np.gradient(sharp, axis=(1, 2)))
    median, steep = np.quantile(slope, [0.5, 0.9], axis=(1, 2), keepdims=True)
    edges, flat, each = slope > steep, slope <= median, covered.mean((1, 2))
    widths = np.mean(std, (1, 2), where=edges) / np.mean(std, (1, 2), where=flat)
    print(
        f"{name:22} covers {covered.mean():.1f}% ({each.min():.1f} to {each.max():.1f} by scene, "
        f"{covered[edges].mean():.1f} at edges); edges {widths.mean():.2f} times as wide as flat areas "
        f"(at least {widths.min():.2f}); {psnr(sharp, mean).mean():.2f} dB; {seconds:.2f} s of CPU",
        flush=True,
    )
    return mean, std


def main():
    rng, noise = np.random.default_rng(0), jb.GaussianNoise(NOISE**-2)
    priors = (
        jb.Prior(name, lambda s: s**2 / 2, each) for name, each in (("identity", 4.0), ("gradient", 200.0))
    )
    proper = jb.Model(tuple(priors), PSF, noise)
    for family, side, count in (("spectral", 128, 4), ("sampled", 128, 4), ("dense", 32, 12)):
        cases = [degrade(gaussian_scene(side, 4, 200, rng), PSF, NOISE, rng) for _ in range(count)]
        solver = jb.CG(100)
        measure(
            f"Gaussian, {family}",
            proper,
            jb.Method(jb.Update(family, solver), iterations=2 if family == "dense" else 5),
            cases,
        )

    cases, model = (
        [degrade(centre(scene, 128), PSF, NOISE, rng) for scene in natural()],
        jb.Model(jb.TV(), PSF),
    )
    measure("natural, spectral", model, jb.Method(iterations=10), cases)
    mean, std = measure("natural, sampled", model, jb.Method(jb.Update("sampled"), iterations=10), cases)
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    for index, column in enumerate(figure.subplots(3, 4).T):
        rows = {"mean": mean[index], "std": std[index], "error": np.abs(mean[index] - cases[index][0])}
        for panel, (title, image) in zip(column, rows.items(), strict=True):
            panel.imshow(image, cmap="gray")
            panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(results_folder("research") / "coverage.png")


if __name__ == "__main__":
    main()
