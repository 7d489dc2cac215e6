"""MRC and CCP4 maps, and the DeltaVision files that descend from them. Read only."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Real

from jaxbid.annotations import Window
from jaxbid.io.calibration import calibrated, index_of, per_channel, positive
from jaxbid.io.errors import Refusal, check_header, check_length, check_series, series_notes
from jaxbid.io.formats import is_gzipped
from jaxbid.io.lazy import BottomUp, Contiguous, OnDisk
from jaxbid.io.picture import Optics, Picture

_IMOD_STAMP = 1146047817

_HEADER_BYTES = 1024
_SECONDS, _EXCITATION = 1, 10
# 3 and 4 are complex, and are refused.
_TYPES = {0: "u1", 1: "i2", 2: "f4", 3: "c8", 4: "c8", 5: "i2", 6: "u2", 7: "i4"}
# By sequence code, the order of the sections' axes, slowest first. P counts the panels.
_ORDERS = (
    "PCTZ", "PTZC", "PTCZ", "TCPZ", "TPCZ", "TPZC", "ZTPC", "ZTCP", "ZCTP", "TCZP", "TZCP", "TZPC", "ZPTC",
    "ZPCT", "ZCPT",
)  # fmt: skip
_WITH_PANELS = 100


def read_mrc(path: Path) -> Picture:
    """Sections, rows and columns are taken as Z, Y and X, with Y upwards."""
    import mrcfile
    from mrcfile import utils

    # Permissive, since files from before 2000 lack the format's mark and the byte order's.
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header: Any = file.header
    shape = tuple(map(int, utils.data_shape_from_header(header)))
    dtype = _with_sign(utils.data_dtype_from_header(header), header)
    if not is_gzipped(path) and dtype.char != "e":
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
    return calibrated(pixels, f"T{sections}YX"[-len(shape) :], spacing=spacing)


def _with_sign(dtype: np.dtype, header: Any) -> np.dtype:
    """Bytes are signed, unless IMOD wrote them and says otherwise."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    return np.dtype(np.uint8) if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1 else dtype


class _StagePanel(OnDisk):
    """The sections at one `place`, which has an index for each axis that is left out."""

    def __init__(self, whole: OnDisk, place: list[int | None]) -> None:
        super().__init__([n for n, at in zip(whole.shape, place, strict=True) if at is None], whole.dtype)
        self.whole, self.place = whole, place

    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        spans = iter(window)
        return self.whole[tuple(next(spans) if at is None else at for at in self.place)]


def read_deltavision(path: Path, series: int | None) -> Picture:
    """Each panel is a series. The library mrc knows the objectives, but not the panels."""
    from mrc.lenses import D as LENSES

    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
    check_length(len(header), _HEADER_BYTES)
    order = "<" if header[96:98] == b"\xa0\xc0" else ">"

    def at(offset: int, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(order + layout, header, offset)

    (width, height, sections, mode), (extended,) = at(0, "4i"), at(92, "I")
    (kind, lens_number), (times, sequence), (channels, *waves) = at(160, "2h"), at(180, "2H"), at(196, "6h")
    panels = 1
    # Other programs keep the file's type, but write their titles over these fields.
    if kind == _WITH_PANELS and 0 <= (listed := at(880, "i")[0]) <= sections:
        panels, times = listed, at(852, "i")[0] if times in (0, 65535) else times
    counts = {"P": max(panels, 1), "T": max(times, 1), "C": max(channels, 1)}
    counts["Z"], spare = divmod(sections, math.prod(counts.values()))
    if spare:
        raise Refusal(f"is damaged: its {sections} sections do not fill its channels, times and panels")
    check_series(series, counts["P"])
    sizes = {axis: counts[axis] for axis in _ORDERS[sequence if sequence < len(_ORDERS) else 0]}
    dtype = np.dtype(_TYPES[mode]).newbyteorder(order)
    whole = BottomUp(Contiguous(path, _HEADER_BYTES + extended, (*sizes.values(), height, width), dtype))
    panel = dict.fromkeys(sizes, 0) | {"P": series or 0}
    kept = [axis for axis, n in sizes.items() if n > 1 and axis != "P"]
    pixels = _StagePanel(whole, [None if axis in kept else panel[axis] for axis in sizes] + [None, None])

    def along(axis: str, count: int, field: int) -> list[float]:
        """From the numbers that follow 8 integers in each section's part of the usual extended header."""
        integers, floats = at(128, "2h")
        if integers != 8 or floats <= field or extended < 4 * sections * (8 + floats):
            return []
        records = np.memmap(path, f"{order}f4", "r", _HEADER_BYTES, (*sizes.values(), 8 + floats))
        return records[*(panel | {axis: slice(count)}).values(), 8 + field].tolist()

    emission = per_channel(waves[number] if number < len(waves) else None for number in range(sizes["C"]))
    seconds = along("T", 2, _SECONDS)
    lens: Any = LENSES.get(lens_number, {})
    return calibrated(
        pixels,
        "".join(kept) + "YX",
        # The shortest decimals that give the header's float32.
        spacing={axis: f"{size:.7g}" for axis, size in zip("XYZ", at(40, "3f"), strict=True)},
        interval=positive(seconds[1] - seconds[0]) if len(seconds) == 2 else None,
        names=[f"{nanometres:g} nm" if nanometres else "" for nanometres in emission],
        optics=Optics(
            mode="widefield",
            numerical_aperture=positive(lens.get("lensNA")),
            immersion_index=index_of(lens.get("immersion")),
            emission=emission,
            excitation=per_channel(along("C", sizes["C"], _EXCITATION)),
        ),
        notes=series_notes(series, counts["P"]),
    )
