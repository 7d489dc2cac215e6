"""What each forward model gains, with known PSFs and with every strength and noise level inferred.

python -m experiments.research.forward_models
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import signal

import jaxbid as jb
from experiments.datasets import data_folder, results_folder
from experiments.research.scenes import centre, degrade, natural, psnr

SIDE, SCENES = 160, 8
SMEAR = np.pad(np.full((1, 15), 1 / 15), [(7, 7), (0, 0)])
LENS = np.float32(jb.GaussianPSF(1.0).render((7, 7)))


def restored(forward, observed, prior=None, **options):
    return np.asarray(jb.fit(jb.Model(prior or jb.TV(), forward, **options), observed).image.mean)


def noisy(image, noise_std, rng):
    return np.float32(image + noise_std * rng.standard_normal(image.shape))


def crossed_smears(scene, noise_std, rng):
    """Both frames, against the better of the two alone."""
    psfs = [SMEAR, SMEAR.T]
    (sharp, first), (_, second) = (degrade(centre(scene, SIDE + 14), psf, noise_std, rng) for psf in psfs)
    alone = max(map(restored, psfs, (first, second)), key=lambda image: psnr(sharp, image))
    return sharp, first, alone, restored(jb.Frames(psfs), np.stack([first, second]))


def binned(image):
    return image.reshape(SIDE // 2, 2, SIDE // 2, 2).mean((1, 3))


def through_lens(image):
    return binned(jax.scipy.signal.fftconvolve(jnp.pad(image, 3, "edge"), LENS, "valid"))


def super_resolution(lens, forward):
    """Against bicubic interpolation. The light at the border comes from the true surroundings."""

    def trial(scene, noise_std, rng):
        sharp, blurred = degrade(centre(scene, SIDE + len(lens) - 1), lens, 0, rng)
        small = noisy(binned(blurred), noise_std, rng)
        bicubic = np.asarray(Image.fromarray(small).resize((SIDE, SIDE), Image.Resampling.BICUBIC))
        return sharp, small, bicubic, restored(forward, small)

    return trial


def widening_blur(scene, noise_std, rng):
    """A 3 by 3 grid, against the centre's PSF. The true width doubles smoothly from centre to corner."""

    def width(down, right):
        return 1 + 2 * ((down / SIDE - 0.5) ** 2 + (right / SIDE - 0.5) ** 2)

    def psf(width):
        return jb.GaussianPSF(width).render((15, 15))

    # Each pixel spreads by the nearest of 41 widths, which owes nothing to the grid.
    whole, levels = centre(scene, SIDE + 14), np.round(40 * width(*np.indices((SIDE + 14,) * 2) - 6.5)) / 40
    blurred = sum(
        signal.fftconvolve(whole * (levels == each), psf(each), "valid") for each in np.unique(levels)
    )
    observed, centres = noisy(blurred, noise_std, rng), (np.arange(3) + 0.5) * SIDE / 3
    grid = [[psf(width(down, right)) for right in centres] for down in centres]
    return centre(scene, SIDE), observed, restored(grid[1][1], observed), restored(jb.Varying(grid), observed)


def colours(scene, noise_std, rng):
    """Total variation across the channels, against that of each alone."""
    pairs = [degrade(centre(plane, SIDE + 6), LENS, noise_std, rng) for plane in scene]
    sharp, observed = map(np.stack, zip(*pairs, strict=True))
    apart = np.stack([restored(LENS, plane) for plane in observed])
    return sharp, observed, apart, restored(LENS, observed, channel_axis=0)


def colour_scenes():
    paths = sorted((data_folder() / "scenes").glob("*.png"))[:SCENES]
    return [
        np.moveaxis(np.asarray(Image.open(path).convert("RGB"), np.float32), -1, 0) / 255 for path in paths
    ]


def main():
    grey = natural()[:SCENES]
    trials = {
        "crossed smears": (crossed_smears, grey, [0.01, 0.005, 0.002]),
        "lens and binning": (super_resolution(LENS, jb.Linear(through_lens, (SIDE, SIDE))), grey, [0.005]),
        "binning alone": (super_resolution(np.ones((1, 1)), jb.Linear(binned, (SIDE, SIDE))), grey, [0.005]),
        "widening blur": (widening_blur, grey, [0.005]),
        "colours": (colours, colour_scenes(), [0.02]),
    }
    figure = Figure(figsize=(12, 3 * len(trials)), layout="constrained")
    for panels, (name, (trial, scenes, noise_stds)) in zip(
        figure.subplots(len(trials), 4), trials.items(), strict=True
    ):
        for noise_std in noise_stds:
            rng = np.random.default_rng(0)
            results = [trial(scene, noise_std, rng) for scene in scenes]
            gains = [np.mean(psnr(sharp, ours) - psnr(sharp, rival)) for sharp, _, rival, ours in results]
            print(
                f"{name}, noise {noise_std}: {np.mean(gains):.2f} dB, {min(gains):.2f} to {max(gains):.2f}",
                flush=True,
            )
        for panel, image, title in zip(
            panels, results[0], ["sharp", "observed", "baseline", name], strict=True
        ):
            panel.imshow(
                np.clip(np.moveaxis(image, 0, -1) if image.ndim == 3 else image, 0, 1), "gray", vmin=0, vmax=1
            )
            panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(results_folder("research") / "forward_models.png")


if __name__ == "__main__":
    main()
