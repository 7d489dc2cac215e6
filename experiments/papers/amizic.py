"""Amizic et al.: Table 1."""

import jaxbid as jb
from experiments import datasets
from experiments.papers.report import row, save_pictures
from experiments.running import run_parts, timed

METHODS = {"BMK1": "cg-tv1", "BMK2": "cg-tv2", "ALG1": "fast-tv1", "ALG2": "fast-tv2"}
PAPER = {
    ("cameraman", 40): (7.93, 8.08, 6.81, 6.58),
    ("cameraman", 30): (3.55, 3.77, 3.23, 3.20),
    ("lena", 40): (4.55, 4.51, 4.50, 4.49),
    ("lena", 30): (3.55, 3.54, 3.49, 3.48),
}


def table1():
    """Table 1: our ISNR (the paper's), and CPU seconds once compiled."""
    row("image", "BSNR", *(f"{method}, `{name}`" for method, name in METHODS.items()))
    pictures = {}
    for (image, bsnr), papers in PAPER.items():
        sharp, psf = (
            datasets.classic(image),
            datasets.gaussian_psf(9) if image == "lena" else datasets.box_psf(),
        )
        observed, cells = datasets.observe(sharp, psf, bsnr), []
        for name, paper in zip(METHODS.values(), papers, strict=True):
            if bsnr == 40:
                jb.deconvolve(observed, psf, model=name, boundary="periodic")
            result, seconds = timed(jb.deconvolve, observed, psf, model=name, boundary="periodic")
            cells.append(f"{datasets.isnr(sharp, observed, result.image):.2f} ({paper:.2f}), {seconds:.2f} s")
            pictures[f"{image}, {bsnr} dB, {name}"] = result.image
        row(image, bsnr, *cells)
    save_pictures("amizic", pictures, limits=(0, 255))


if __name__ == "__main__":
    run_parts(__doc__, table1)
