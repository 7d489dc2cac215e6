"""NumPy's .npy, which says nothing about its axes and is never unpickled."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from jaxbid.io.limits import check_header, check_length
from jaxbid.io.picture import Picture


def read(path: Path) -> Picture:
    with path.open("rb") as stream:
        old = npy_format.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(
            stream
        )
        check_header(shape, dtype)
        check_length(path.stat().st_size, stream.tell() + math.prod(shape) * dtype.itemsize)
        stream.seek(0)
        pixels = npy_format.read_array(stream, allow_pickle=False)
    return unlabelled(pixels)


def unlabelled(pixels: Any) -> Picture:
    """A bare array, with the axes that its shape suggests."""
    shape = pixels.shape
    # No volume is three or four voxels wide and larger every other way.
    if pixels.ndim >= 3 and shape[-1] <= 4 < min(shape[-3:-1]):
        if shape[-1] == 3:
            return Picture(pixels, "YXS".rjust(pixels.ndim, "Q"), colour="rgb")
        return Picture(pixels, "YXC".rjust(pixels.ndim, "Q"))
    return Picture(pixels, "YX"[-pixels.ndim :].rjust(pixels.ndim, "Q"))


def write(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    np.save(stream, picture.pixels, allow_pickle=False)
