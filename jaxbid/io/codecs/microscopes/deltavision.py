"""DeltaVision. Each panel is a series. The library mrc knows the objectives, but not the panels."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
from mrc.lenses import D as LENSES

from jaxbid.io.annotations import Real
from jaxbid.io.codecs.microscopes.stacks import described
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_length, check_series
from jaxbid.io.notes import series_notes
from jaxbid.io.optics import index_of, per_channel, positive
from jaxbid.io.picture import Optics, Picture
from jaxbid.io.piecewise.arrays import BottomUp, Contiguous, OnDisk, Window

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


class _Panel(OnDisk):
    """The sections at one `place`, which has an index for each axis that is left out."""

    def __init__(self, whole: OnDisk, place: list[int | None]) -> None:
        super().__init__([n for n, at in zip(whole.shape, place, strict=True) if at is None], whole.dtype)
        self.whole, self.place = whole, place

    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        spans = iter(window)
        return self.whole[tuple(next(spans) if at is None else at for at in self.place)]


def read(path: Path, series: int | None) -> Picture:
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
    pixels = _Panel(whole, [None if axis in kept else panel[axis] for axis in sizes] + [None, None])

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
    return described(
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


def open_large(path: Path, series: int | None, above: float) -> Picture | None:
    picture = read(path, series)
    return picture if picture.pixels.size > above else None
