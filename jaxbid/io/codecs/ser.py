"""SER, the uncompressed video of planetary cameras: a header of 178 bytes, and then the frames."""

import struct
from pathlib import Path

import numpy as np

from jaxbid.io.annotations import Real
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_series
from jaxbid.io.picture import Picture
from jaxbid.io.piecewise.arrays import Contiguous, Window

_HEADER_BYTES = 178
_GREY, _RGB, _BGR = 0, 100, 101
_PATTERNS = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR", 16: "CYYM", 17: "YCMY", 18: "YMCY", 19: "MYYC"}


class _BlueFirst(Contiguous):
    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        return super().read((*window[:-1], slice(0, 3)))[..., ::-1][..., window[-1]]


def read(path: Path) -> Picture:
    with path.open("rb") as stream:
        colours, flag, width, height, bits, frames = struct.unpack_from("<6i", stream.read(_HEADER_BYTES), 18)
        start = stream.read(min(2**20, max(2 * width * height * frames, 0)))
    if colours not in (_GREY, _RGB, _BGR, *_PATTERNS) or not 1 <= bits <= 16:
        raise Refusal(f"is a damaged SER file: it declares colour type {colours} with {bits} bits")
    sizes = {"T": frames, "Y": height, "X": width, "S": 3 if colours in (_RGB, _BGR) else 1}
    sizes = {axis: size for axis, size in sizes.items() if size != 1 or axis in "YX"}
    dtype = np.dtype("u1" if bits <= 8 else ">u2" if _is_big_endian(start, flag) else "<u2")
    pattern = _PATTERNS.get(colours)
    pixels = (_BlueFirst if colours == _BGR else Contiguous)(
        path, _HEADER_BYTES, tuple(sizes.values()), dtype
    )
    return Picture(
        pixels,
        "".join(sizes),
        colour="rgb" if "S" in sizes else "grey",
        colour_filter=(pattern[:2], pattern[2:]) if pattern else (),
        encoding="linear",
        saturation=_saturation(pixels, frames, bits),
        native={"observing details and time stamps": None},
    )


def open_large(path: Path, series: int | None, above: float) -> Picture | None:
    check_series(series, 1)
    picture = read(path)
    return picture if picture.pixels.size > above else None


def _saturation(pixels: Contiguous, frames: int, bits: int) -> int | None:
    """The standard has the spare bits of 8 at the bottom and of 16 at the top. Programs do either."""
    if not (spare := 8 * pixels.dtype.itemsize - bits):
        return None
    some = [pixels[(at,)] for at in (0, frames // 2, frames - 1)] if frames > 1 else pixels[()]
    used = int(np.bitwise_or.reduce(some, axis=None))
    if used and not used % 2**spare:
        return (2**bits - 1) << spare
    return 2**bits - 1 if 0 < used < 2**bits else None


def _is_big_endian(start: bytes, flag: int) -> bool:
    """Most programs invert the flag, so the values decide: the high byte varies less."""
    pairs = np.frombuffer(start, np.uint8, len(start) // 2 * 2).reshape(-1, 2).astype(np.int16)
    first, second = np.abs(np.diff(pairs, axis=0)).sum(axis=0)
    return bool(2 * first < second and (first or flag))
