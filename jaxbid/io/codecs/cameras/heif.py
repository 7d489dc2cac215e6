"""What HEIC and AVIF share: the boxes of their container, and depths between 8 and 16 bits."""

import struct
from pathlib import Path

import numpy as np

from jaxbid.io.annotations import Integer
from jaxbid.io.limits import check_header, check_length

_MOST_BYTES = 2**24


def description(path: Path) -> bytes:
    """The box that lists the file's images and their properties. Refuses what is too large or cut off."""
    box, start, length = b"", 0, path.stat().st_size
    with path.open("rb") as stream:
        while len(head := stream.read(16)) == 16:
            size, kind, large_size = struct.unpack(">I4sQ", head)
            size = large_size if size == 1 else size
            if kind == b"meta":
                box = head + stream.read(min(max(size - 16, 0), _MOST_BYTES))
                for part in box.split(b"\0\0\0\x14ispe\0\0\0\0")[1:]:
                    width, height = struct.unpack_from(">II", part)
                    check_header((height or 1, width or 1), np.dtype(np.uint8))
            elif kind == b"mdat":
                # libheif leaves missing tiles blank.
                check_length(length, start + size)
            if not 8 <= size <= length - start:
                break
            start = stream.seek(start + size)
    return box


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
