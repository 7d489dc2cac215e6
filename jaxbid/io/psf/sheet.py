"""The PSFs of a burst's frames in one picture."""

import math

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.io.psf.grids.grid import side_by_side


def sheet(psfs: Float[np.ndarray, "frames height width"]) -> Float[np.ndarray, "rows columns"]:
    """In reading order, in about as many rows as columns. Each is scaled to its peak."""
    columns = math.ceil(math.sqrt(len(psfs)))
    peaks = psfs.max(axis=(1, 2), keepdims=True)
    cells = np.pad(psfs / np.where(peaks > 0, peaks, 1), [(0, -len(psfs) % columns), (0, 0), (0, 0)])
    return side_by_side(cells.reshape(-1, columns, *psfs.shape[1:]))
