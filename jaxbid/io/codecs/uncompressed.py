"""The formats that are a short header and then bare samples: NumPy's .npy, PGM and PPM, and SER."""

import math
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Real
from numpy.lib import format as npy_format

from jaxbid.annotations import Window
from jaxbid.io import provenance
from jaxbid.io.errors import Refusal, check_header, check_length
from jaxbid.io.lazy import Contiguous
from jaxbid.io.picture import Picture, from_interleaved

_NETPBM_HEADER = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#[^\r\n]*+)++(\d{1,12})" + rb"\s")
_MAX_HEADER_BYTES = 2**16

_HEADER_BYTES = 178
_GREY, _RGB, _BGR = 0, 100, 101
_PATTERNS = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR", 16: "CYYM", 17: "YCMY", 18: "YMCY", 19: "MYYC"}


def read_npy(path: Path) -> Picture:
    """The format says nothing about its axes. It is never unpickled."""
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


def write_npy(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    np.save(stream, picture.pixels, allow_pickle=False)


def read_netpbm(path: Path) -> Picture:
    """Not through Pillow, which rescales values to its own range and so changes their units."""
    with path.open("rb") as stream:
        header = _NETPBM_HEADER.match(stream.read(_MAX_HEADER_BYTES))
        if header is None:
            raise Refusal("has a truncated or damaged PGM header")
        kind, width, height, maximum = (int(number) for number in header.groups())
        if not 0 < maximum < 2**16:
            raise Refusal(f"declares a maximum value of {maximum}, outside 1..65535")
        shape = (height, width, 3) if kind in (3, 6) else (height, width)
        dtype, count = _sample_type(maximum), math.prod(shape)
        check_header(shape, dtype)
        stream.seek(header.end())
        if kind >= 5:
            check_length(path.stat().st_size, header.end() + count * dtype.itemsize)
            samples = np.fromfile(stream, dtype, count)
        else:
            words = re.sub(rb"#[^\r\n]*", b"", stream.read()).split()
            if len(words) < count:
                raise Refusal(f"is truncated: it has {len(words):,} of {count:,} values")
            samples = np.array([int(word) for word in words[:count]], dtype)
    if samples.max() > maximum:
        raise Refusal(f"is damaged: it holds values above its declared maximum of {maximum}")
    comments = b"\n".join(re.findall(rb"# ?([^\r\n]*)", header[0]))
    return from_interleaved(
        samples.reshape(shape),
        maximum=None if maximum in (255, 65535) else maximum,
        native={"comment": comments} if provenance.HEADING.encode() in comments else {},
    )


def write_netpbm(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    height, width = picture.pixels.shape[:2]
    maximum = picture.white or 255
    comments = provenance.appended(picture.native.get("comment", b""), picture).splitlines()
    header = [b"P5" if picture.colour == "grey" else b"P6", *(b"# " + line for line in comments)]
    stream.write(b"\n".join([*header, b"%d %d\n%d\n" % (width, height, maximum)]))
    stream.write(picture.pixels.astype(_sample_type(maximum)).tobytes())


def _sample_type(maximum: int) -> np.dtype:
    return np.dtype("u1" if maximum < 256 else ">u2")


class _BlueFirst(Contiguous):
    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        return super().read((*window[:-1], slice(0, 3)))[..., ::-1][..., window[-1]]


def read_ser(path: Path) -> Picture:
    """The video of planetary cameras: a header of 178 bytes, and then the frames."""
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
