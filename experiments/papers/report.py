"""Tables and figures for the papers' experiments."""

import numpy as np
from matplotlib.figure import Figure

from experiments.datasets import results_folder


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def variance_of(psf):
    """The second moment about the middle sample, per axis."""
    rows, columns = (np.arange(side) - side // 2 for side in psf.shape)
    return float(np.sum(psf * np.add.outer(rows**2, columns**2)) / psf.sum() / 2)


def save(figure, name):
    figure.savefig(results_folder("papers") / f"{name}.png", dpi=90)


def save_pictures(name, pictures, columns=4, limits=(None, None)):
    """A sheet of titled grey pictures."""
    rows = -(-len(pictures) // columns)
    figure = Figure((3.2 * columns, 3.4 * rows), layout="constrained")
    for index, (title, picture) in enumerate(pictures.items(), start=1):
        axes = figure.add_subplot(rows, columns, index, title=title)
        axes.imshow(picture, "gray", vmin=limits[0], vmax=limits[1])
        axes.set_axis_off()
    save(figure, name)


def save_slices(name, psfs):
    """The middle row of each PSF."""
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlim=(-15, 15), xlabel="pixels")
    for label, psf in psfs.items():
        axes.plot(np.arange(psf.shape[1]) - psf.shape[1] // 2, psf[len(psf) // 2], label=label)
    axes.legend()
    save(figure, name)
