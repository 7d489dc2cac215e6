"""MRC and CCP4 maps, through mrcfile. Sections, rows and columns are taken as Z, Y and X, with Y upwards."""

from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from jaxbid.io.codecs.microscopes.stacks import described
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_header, check_series
from jaxbid.io.picture import Picture
from jaxbid.io.piecewise.arrays import BottomUp, Contiguous
from jaxbid.io.recognising import is_gzipped

_IMOD_STAMP = 1146047817


def read(path: Path) -> Picture:
    header = _header(path)
    shape, dtype = tuple(map(int, utils.data_shape_from_header(header))), _dtype(header)
    if _is_plain(path, header):
        pixels = BottomUp(Contiguous(path, header.nbytes + int(header.nsymbt), shape, dtype))
    else:
        check_header(shape, dtype)
        with mrcfile.open(path, permissive=True) as file:
            if file.data is None:
                raise Refusal("is truncated: it has fewer values than its header lists")
            # OME-TIFF has no half precision.
            pixels = file.data.view(dtype)[..., ::-1, :].astype(np.float32 if dtype.char == "e" else dtype)
    # Space group 0 marks a stack of images, but older programs write it for volumes too.
    sections = "Z" if header.ispg else "T" if header.mz <= 1 else "Q"
    cell = [
        float(length) / int(steps) if steps > 0 else 0.0
        for length, steps in zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    ]
    order = [int(header.mapc), int(header.mapr), int(header.maps)]
    order = order if sorted(order) == [1, 2, 3] else [1, 2, 3]
    spacing = {axis: f"{1e-4 * cell[along - 1]:.7g}" for axis, along in zip("XYZ", order, strict=True)}
    return described(pixels, f"T{sections}YX"[-len(shape) :], spacing=spacing)


def open_large(path: Path, series: int | None, above: float) -> Picture | None:
    check_series(series, 1)
    picture = read(path) if _is_plain(path, _header(path)) else None
    return picture if picture and picture.pixels.size > above else None


def _header(path: Path) -> Any:
    # Permissive, since files from before 2000 lack the format's mark and the byte order's.
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        return file.header


def _is_plain(path: Path, header: Any) -> bool:
    return not is_gzipped(path) and _dtype(header).char != "e"


def _dtype(header: Any) -> np.dtype:
    """Bytes are signed, unless IMOD wrote them and says otherwise."""
    dtype = utils.data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    return np.dtype(np.uint8) if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1 else dtype
