"""What a plain fit gains by refining a first guess of the PSF, over holding it."""

import numpy as np
from scipy import ndimage

import jaxbid as jb
from experiments import datasets
from experiments.papers.report import row
from experiments.running import run_parts
from jaxbid.learning.cameras import misestimated

SIDE, SUPPORT = 128, 29


def guesses(rng, psf, index):
    """Each kind's true PSF and its guess."""
    wide, wrong = (jb.GaussianPSF(each).render(psf.shape) for each in (1.6, (1.25, 1.95)[index % 2]))
    return {
        "the true shake": (psf, psf),
        "a shake, blurred by 0.5 pixels": (psf, ndimage.gaussian_filter(psf, 0.5)),
        "a shake, blurred by 0.9 pixels": (psf, ndimage.gaussian_filter(psf, 0.9)),
        "a shake, bent and uneven": (psf, misestimated(rng, psf, 1.5)[3:-3, 3:-3]),
        "a Gaussian, 22% too narrow or too wide": (wide, wrong),
    }


def gains():
    """The mean gain in dB, and its range, with NearStart and with no prior on the PSF."""
    referee, rng, found = datasets.referee(), np.random.default_rng(7), {}
    kernels = [referee.levin_kernels()[index] for index in (3, 5, 6, 7)]
    for index, (kernel, path) in enumerate(
        zip(kernels, sorted((referee.DATA / "natural").glob("*.png")), strict=False)
    ):
        scene = referee.read_grey(path)[60:, 60:][: SIDE + SUPPORT - 1, : SIDE + SUPPORT - 1]
        for kind, (psf, guess) in guesses(
            rng, np.pad(kernel / kernel.sum(), (SUPPORT - len(kernel)) // 2), index
        ).items():
            case, guess = referee.synthesize(kind, scene, psf, 0.01, index), guess / guess.sum()
            fits = (
                jb.fit(jb.Model(jb.TV(), each), np.float32(case.blurred))
                for each in (guess, jb.PSF(start=guess), jb.PSF(prior=(), start=guess))
            )
            held, *refined = (referee.aligned_mse(np.asarray(each.image.mean), case.sharp) for each in fits)
            found.setdefault(kind, []).append(10 * np.log10(held / np.array(refined)))
    row("guess", "NearStart", "no prior")
    for kind, values in found.items():
        row(
            kind,
            *(f"{each.mean():.2f} ({each.min():.2f} to {each.max():.2f})" for each in np.transpose(values)),
        )


if __name__ == "__main__":
    run_parts(__doc__, gains)
