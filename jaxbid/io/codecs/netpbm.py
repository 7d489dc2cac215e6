"""PGM and PPM. Coded here because Pillow rescales values to its own range, which changes units."""

import math
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_header, check_length
from jaxbid.io.picture import Picture, from_interleaved

_HEADER = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#[^\r\n]*+)++(\d{1,12})" + rb"\s")
_MAX_HEADER_BYTES = 2**16


def read(path: Path) -> Picture:
    with path.open("rb") as stream:
        header = _HEADER.match(stream.read(_MAX_HEADER_BYTES))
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
    return from_interleaved(samples.reshape(shape), maximum=None if maximum in (255, 65535) else maximum)


def write(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    height, width = picture.pixels.shape[:2]
    maximum = picture.white or 255
    stream.write(f"P{5 if picture.colour == 'grey' else 6}\n{width} {height}\n{maximum}\n".encode())
    stream.write(picture.pixels.astype(_sample_type(maximum)).tobytes())


def _sample_type(maximum: int) -> np.dtype:
    return np.dtype("u1" if maximum < 256 else ">u2")
