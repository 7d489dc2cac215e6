"""PNG. Pillow codes the common kinds; it would cut 16-bit colour to 8 bits, so libpng does the rest."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Integer
from PIL import Image
from PIL.PngImagePlugin import PngImageFile

from jaxbid.io import provenance
from jaxbid.io.codecs import photo
from jaxbid.io.codecs.camera import upright, with_coded_curve
from jaxbid.io.errors import Refusal, check_header, widened_note
from jaxbid.io.picture import Picture, from_interleaved

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33
_GREY, _PALETTE = 0, 3
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_XMP_START = b"XML:com.adobe.xmp\x00"
# The keyword, and then no compression, language or translation.
_RECORD_START = b"Provenance" + 5 * b"\x00"
_INCHES_PER_METRE = 1 / 0.0254
# Higher levels take several times as long for a few percent on photographs.
_COMPRESSION = 3
COLOUR_TAGS = "colour space tags"
_KEPT_CHUNKS = {
    COLOUR_TAGS: (b"gAMA", b"cHRM", b"sRGB", b"cICP"),
    "text": (b"tEXt", b"zTXt", b"iTXt"),
    "pixel aspect ratio": (b"pHYs",),
}


def read(path: Path) -> Picture:
    content = path.read_bytes()
    width, height, depth, kind = struct.unpack_from(">IIBB", content, 16)
    image = PngImageFile(io.BytesIO(content))
    check_header((height, width, _SAMPLES[kind]), np.dtype(np.uint16 if depth == 16 else np.uint8))
    chunks = list(_ancillary_chunks(content))

    if depth == 8 or kind == _PALETTE or (kind == _GREY and depth == 16 and "transparency" not in image.info):
        picture = photo.decode(image)
    else:
        import imagecodecs

        picture = from_interleaved(imagecodecs.png_decode(content), **photo.common_metadata(image.info))
        if depth < 8 and picture.alpha is None:
            picture = replace(picture, depth=depth)
        elif depth < 8:
            picture = replace(picture, notes=(widened_note(f"{depth}-bit image with transparency"),))

    picture = _with_encoding(picture, chunks, image.info)
    exif = next((body for name, body in chunks if name == b"eXIf"), picture.exif)
    # XMP and a resolution in real units travel in their own fields, to any format.
    chunks = [
        (name, body)
        for name, body in chunks
        if not (picture.xmp and body.startswith(_XMP_START)) and not (name == b"pHYs" and "dpi" in image.info)
    ]
    native = {what: [chunk for chunk in chunks if chunk[0] in names] for what, names in _KEPT_CHUNKS.items()}
    native = {what: kept for what, kept in native.items() if kept}
    return upright(replace(picture, exif=exif, native=native))


def _with_encoding(picture: Picture, chunks: list[tuple[bytes, bytes]], info: dict[Any, Any]) -> Picture:
    """By the specification's order of precedence: cICP, the ICC profile, sRGB, gAMA."""
    points = next((body for name, body in chunks if name == b"cICP"), b"")
    # Primaries, curve, matrix and range. PNG allows no matrix but 0, which is RGB.
    curve = points[1] if len(points) == 4 and points[2] == 0 else None
    if coded := with_coded_curve(picture, curve):
        return coded
    if picture.encoding is None and "srgb" in info:
        return replace(picture, encoding="display")
    if picture.encoding is None and (gamma := info.get("gamma")):
        return replace(picture, encoding="display" if gamma < 0.75 else "linear", exponent=1 / gamma)
    return picture


def _ancillary_chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """All but the pixel data, whose checksums are verified on the way since Pillow skips them."""
    position, view = len(_SIGNATURE), memoryview(content)
    while position + 12 <= len(content):
        length, name = struct.unpack_from(">I4s", content, position)
        end = position + 8 + length
        if name == b"IEND":
            return
        if end + 4 > len(content):
            break
        if name != b"IDAT":
            yield name, content[position + 8 : end]
        elif zlib.crc32(view[position + 4 : end]) != int.from_bytes(view[end : end + 4]):
            raise Refusal("is damaged: its pixel data fails the checksum")
        position = end + 4
    raise Refusal("is truncated: the PNG data stops before its end")


def write(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    samples = np.ascontiguousarray(picture.with_alpha())
    if picture.depth:
        encoded = _packed(samples, picture.depth)
    elif samples.dtype == np.uint16 and samples.ndim == 3:
        import imagecodecs

        encoded = bytes(imagecodecs.png_encode(samples, level=_COMPRESSION))
    else:
        buffer = io.BytesIO()
        Image.fromarray(samples).save(buffer, "PNG", compress_level=_COMPRESSION)
        encoded = buffer.getvalue()
    stream.write(encoded[:_HEADER_END])
    for name, body in _metadata_chunks(picture):
        stream.write(_chunk(name, body))
    stream.write(memoryview(encoded)[_HEADER_END:])


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def _packed(samples: Integer[np.ndarray, "y x"], depth: int) -> bytes:
    """Grey of 1, 2 or 4 bits, which Pillow writes only with a palette. `samples` run from 0 to 255."""
    height, width = samples.shape
    levels = np.rint(np.arange(256) * (2**depth - 1) / 255).astype(np.uint8)[samples]
    bits = np.unpackbits(levels[..., None], axis=-1)[..., -depth:]
    # Each row starts with its filter, none.
    rows = np.pad(np.packbits(bits.reshape(height, -1), axis=1), ((0, 0), (1, 0)))
    header = struct.pack(">IIBBBBB", width, height, depth, _GREY, 0, 0, 0)
    chunks = (b"IHDR", header), (b"IDAT", zlib.compress(rows.tobytes())), (b"IEND", b"")
    return _SIGNATURE + b"".join(_chunk(*chunk) for chunk in chunks)


def _metadata_chunks(picture: Picture) -> Iterator[tuple[bytes, bytes]]:
    if picture.icc_profile:
        yield b"iCCP", b"ICC profile\x00\x00" + zlib.compress(picture.icc_profile)
    if picture.exif:
        yield b"eXIf", picture.exif
    if picture.xmp:
        yield b"iTXt", _XMP_START + b"\x00\x00\x00\x00" + picture.xmp
    if picture.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(dots * _INCHES_PER_METRE) for dots in picture.dpi), 1)
    earlier = b""
    for name, body in (chunk for chunks in picture.native.values() for chunk in chunks):
        # One chunk holds all records, since most readers show only the last of a keyword.
        if name == b"iTXt" and body.startswith(_RECORD_START):
            earlier += body.removeprefix(_RECORD_START)
        else:
            yield name, body
    if record := provenance.appended(earlier, picture):
        yield b"iTXt", _RECORD_START + record
