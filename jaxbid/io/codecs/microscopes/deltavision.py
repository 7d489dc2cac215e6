"""DeltaVision, through the library mrc."""

import math
from pathlib import Path
from typing import Any

import mrc
import numpy as np
from mrc.lenses import D as LENSES

from jaxbid.io.codecs.microscopes.stacks import described
from jaxbid.io.limits import check_series
from jaxbid.io.optics import index_of, per_channel, positive
from jaxbid.io.picture import Optics, Picture
from jaxbid.io.piecewise.arrays import Contiguous

_HEADER_BYTES = 1024
_SECONDS, _EXCITATION = 1, 10


def read(path: Path) -> Picture:
    with mrc.DVFile(path) as file:
        header, dtype, sections = file.hdr, file.dtype, file.ext_hdr
        sizes = {axis: n for axis, n in file.sizes.items() if n > 1 or axis in "YX"}
    pixels = Contiguous(path, _HEADER_BYTES + header.ext_hdr_len, tuple(sizes.values()), dtype)
    channels, axes = range(sizes.get("C", 1)), "".join(sizes)
    emission = per_channel(getattr(header, f"wave{channel + 1}", None) for channel in channels)
    lens: Any = LENSES.get(header.lens_num, {})

    def along(axis: str, steps: range, field: int) -> list[float]:
        """From the numbers that follow 8 integers in each section's part of the usual extended header."""
        if sections is None or header.n_ints != 8 or header.n_floats <= field:
            return []
        records = np.frombuffer(sections.buffer, np.dtype("f4").newbyteorder(dtype.byteorder))
        stride = (8 + header.n_floats) * math.prod(pixels.shape[axes.find(axis) + 1 : -2])
        return records[8 + field :: stride][: len(steps)].tolist()

    times = along("T", range(2), _SECONDS) if "T" in axes else []
    return described(
        pixels,
        axes,
        # The shortest decimals that give the header's float32.
        spacing={
            axis: f"{size:.7g}" for axis, size in zip("XYZ", (header.dx, header.dy, header.dz), strict=True)
        },
        interval=positive(times[1] - times[0]) if len(times) == 2 else None,
        names=[f"{nanometres:g} nm" if nanometres else "" for nanometres in emission],
        optics=Optics(
            mode="widefield",
            numerical_aperture=positive(lens.get("lensNA")),
            immersion_index=index_of(lens.get("immersion")),
            emission=emission,
            excitation=per_channel(along("C", channels, _EXCITATION)),
        ),
    )


def open_large(path: Path, series: int | None, above: float) -> Picture | None:
    check_series(series, 1)
    picture = read(path)
    return picture if picture.pixels.size > above else None
