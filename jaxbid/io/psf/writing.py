"""A PSF, or a grid of them, as an image file or a table."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxbid.io import formats
from jaxbid.io.errors import FileError
from jaxbid.io.holding import check_storable
from jaxbid.io.picture import Picture
from jaxbid.io.psf.grids.saved import GridStack, as_picture, as_table
from jaxbid.io.writing import write_image

_TABLE_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}


def check_psf_name(path: Path, psf: Picture | None = None) -> None:
    """Refuse a name under which a PSF with the axes of `psf` cannot be saved."""
    if path.suffix.lower() not in _TABLE_DELIMITERS:
        check_storable(path, _as_row(psf) if psf else None)
    elif psf is not None and psf.pixels.ndim > 2:
        raise FileError(f"{path} can hold one flat PSF, not axes {psf.axes}; use .tif, .fits or .npy.")


def write_psf(stream: BinaryIO, path: Path, psf: Picture) -> None:
    """Exact values where the format has floats; otherwise scaled so that the peak is white."""
    check_psf_name(path, psf)
    if delimiter := _TABLE_DELIMITERS.get(path.suffix.lower()):
        comment = psf.native.get("comment", "")
        np.savetxt(stream, np.atleast_2d(psf.pixels), fmt="%.8e", delimiter=delimiter, header=comment)
        return
    format = formats.for_output(path)
    if "float32" in format.dtypes:
        write_image(stream, path, psf, psf.pixels, as_float=True)
        return
    psf, dtype = _as_row(psf), np.dtype(format.dtypes[-1])
    levels = np.rint(np.maximum(psf.pixels, 0) / psf.pixels.max() * np.iinfo(dtype).max)
    write_image(stream, path, replace(psf, pixels=levels.astype(dtype)), levels)


def write_grids(stream: BinaryIO, path: Path, grids: GridStack) -> list[str]:
    """Returns a sentence for each thing that the format cannot hold."""
    is_table = path.suffix.lower() in _TABLE_DELIMITERS
    picture, notes = (as_table(grids), []) if is_table else as_picture(grids, path)
    write_psf(stream, path, picture)
    return notes


def _as_row(psf: Picture) -> Picture:
    return replace(psf, pixels=psf.pixels[None], axes="YX") if psf.pixels.ndim == 1 else psf
