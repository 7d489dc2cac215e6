"""Mohammad-Djafari, whose paper has no experiments: a synthetic star field, and M51."""

import numpy as np

import jaxbid as jb
from experiments import datasets
from experiments.papers.report import row, save_pictures
from experiments.running import run_parts


def star_field(size=256):
    """One star in 160 pixels, over a 30-fold range of brightness, under a Gaussian blur at 30 dB BSNR."""
    random, count = np.random.default_rng(0), size**2 // 160
    sharp, psf = np.zeros((size, size)), datasets.gaussian_psf(3)
    sharp.flat[random.choice(sharp.size, count, replace=False)] = 100 * 30 ** random.uniform(size=count)
    return sharp, psf, datasets.observe(sharp, psf, 30)


def stars():
    """The star field: ISNR."""
    sharp, psf, observed = star_field()
    pictures = {"sharp": sharp, "observed": observed}
    row("algorithm", "Gaussian, known PSF", "Student-t, known PSF", "Gaussian, blind", "Student-t, blind")
    for algorithm in ("jmap", "bem", "vba"):
        images = {
            f"{prior}-{algorithm}, {title}": jb.deconvolve(
                observed, known, model=f"{prior}-{algorithm}", boundary="periodic"
            ).image
            for title, known in (("known PSF", psf), ("blind", None))
            for prior in ("gaussian", "student-t")
        }
        row(algorithm, *(f"{datasets.isnr(sharp, observed, image):.2f}" for image in images.values()))
    corners = {title: image[:80, :80] for title, image in (pictures | images).items()}
    save_pictures("mohammad-djafari-stars", corners, 3, (-50, 400))


def m51():
    """The middle of M51, blind: the peak of each PSF, and the noise."""
    observed = datasets.astro("M51")[128:384, 128:384]
    pictures = {"observed": observed}
    for name in ("gaussian-vba", "student-t-vba"):
        result = jb.deconvolve(observed, model=name)
        row(name, f"{result.psf.max():.4f}", f"{result.noise_std:.1f}", result.status)
        pictures[name] = result.image
    save_pictures(
        "mohammad-djafari-m51", {title: np.arcsinh(each / 100) for title, each in pictures.items()}, 3, (0, 5)
    )


if __name__ == "__main__":
    run_parts(__doc__, stars, m51)
