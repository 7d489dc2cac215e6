"""The blind presets for smooth blurs, given no start, on pictures that had no part in their tuning."""

import itertools

import numpy as np
from scipy import signal

import jaxbid as jb
from experiments import datasets
from experiments.papers.report import row, save_pictures, variance_of
from experiments.running import run_parts

PRESETS = ("tv1", "tv2", "sar1", "sar2", "nonstationary")
IMAGES = ("boat", "peppers", "airplane")
VARIANCES = (2, 5, 9, 14)


def spread(values, digits):
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def widths_table(scenes):
    row("preset", *(f"variance {variance}" for variance in VARIANCES), "flagged")
    for name in PRESETS:
        cells, flagged = [], 0
        for variance in VARIANCES:
            found, gains = [], []
            for sharp in scenes:
                observed = datasets.observe(sharp, datasets.gaussian_psf(variance), 40)
                result = jb.deconvolve(observed, model=name, boundary="periodic")
                found.append(variance_of(result.psf))
                gains.append(datasets.isnr(sharp, observed, result.image))
                flagged += result.status not in (jb.Status.CONVERGED, jb.Status.COMPLETED)
            cells.append(f"{spread(found, 2)}; {spread(gains, 1)} dB")
        row(name, *cells, flagged)


def whole():
    """Boat, Peppers and Airplane, 512 pixels wide, at 40 dB: the variances found, and the ISNR."""
    widths_table([datasets.classic(name, 512) for name in IMAGES])


def halved():
    """The same pictures at 256 pixels."""
    widths_table([datasets.halved(name) for name in IMAGES])


def other_blurs():
    """Boat at 256 pixels and 40 dB, with real borders: ISNR and status."""
    scene, presets, pictures = datasets.halved("boat"), ("tv2", "sar1", "nonstationary"), {}
    blurs = {
        "Gaussian": datasets.gaussian_psf(5),
        "oval": jb.GaussianPSF((1.5, 3.0)).render((21, 21)),
        "disc": jb.DiscPSF(4.0).render((21, 21)),
        "9×9 box": np.pad(datasets.box_psf(), 6),
        "shake": datasets.random_shake(21, 0),
        "none": np.pad([[1.0]], 10),
    }
    row("blur", *presets)
    sharp, cells = scene[10:-10, 10:-10], {title: [] for title in blurs}
    for (title, psf), name in itertools.product(blurs.items(), presets):
        observed = datasets.add_noise(signal.fftconvolve(scene, psf, "valid"), 40)
        result = jb.deconvolve(observed, model=name)
        cells[title].append(f"{datasets.isnr(sharp, observed, result.image):.1f} {result.status}")
        pictures[f"{title}, {name}"] = result.image
    for title, line in cells.items():
        row(title, *line)
    save_pictures("starts", pictures, len(presets), (0, 255))


if __name__ == "__main__":
    run_parts(__doc__, whole, halved, other_blurs)
