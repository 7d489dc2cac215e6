"""What HEIC and AVIF share: the boxes of their container, and depths between 8 and 16 bits."""

import struct
from pathlib import Path

import numpy as np

from jaxbid.io.annotations import Integer
from jaxbid.io.limits import check_header

_MOST_BYTES = 2**24


def description(path: Path) -> bytes:
    """The box that lists the file's images and their properties. Refuses sizes that are over the limit."""
    with path.open("rb") as stream:
        while len(head := stream.read(8)) == 8:
            size, kind = struct.unpack(">I4s", head)
            if kind == b"meta":
                box = stream.read(min(max(size - 8, 0), _MOST_BYTES))
                for part in box.split(b"\0\0\0\x14ispe\0\0\0\0")[1:]:
                    width, height = struct.unpack_from(">II", part)
                    check_header((height or 1, width or 1), np.dtype(np.uint8))
                return box
            rest = struct.unpack(">Q", stream.read(8))[0] - 16 if size == 1 else size - 8
            if rest < 0:
                break
            stream.seek(rest, 1)
    return b""


def extras(description: bytes) -> list[str]:
    """The names of what comes with the picture."""
    marks = {
        "HDR gain map": (b"hdrgainmap", b"tmap\0"),
        "depth map": (b"urn:mpeg:hevc:2015:auxid:2", b"auxiliary:depth"),
        "portrait mattes": (b"matte\0",),
    }
    return [name for name, signs in marks.items() if any(sign in description for sign in signs)]


def at_full_scale(samples: Integer[np.ndarray, "*shape"], bits: int) -> Integer[np.ndarray, "*shape"]:
    """10 or 12 bits spread over 16, since few programs show them otherwise."""
    if bits <= 8:
        return samples
    return np.rint(np.minimum(samples * np.float32(65535 / (2**bits - 1)), 65535)).astype(np.uint16)
