"""XISF 1.0, PixInsight's format: an XML header, and blocks of samples that may be compressed."""

import base64
import hashlib
import math
import struct
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from jaxbid.io.codecs import keywords
from jaxbid.io.errors import Refusal, check_header, check_length, check_series, series_notes
from jaxbid.io.picture import Picture

_MOST_PROFILE_BYTES = 2**26
_DECODERS = {"zlib": "zlib_decode", "lz4": "lz4_decode", "lz4hc": "lz4_decode", "zstd": "zstd_decode"}
_ALIASES = {"byte": "uint8", "ushort": "uint16", "uint": "uint32", "float": "float32", "double": "float64"}


def read(path: Path, series: int | None) -> Picture:
    with path.open("rb") as stream:
        (length,) = struct.unpack("<8xI4x", stream.read(16))
        check_length(path.stat().st_size, 16 + length)
        images = ElementTree.fromstring(stream.read(length).rstrip(b"\0")).findall("{*}Image")
        check_series(series, len(images))
        image = images[series or 0]
        picture = _samples(stream, image)
        profile = image.find("{*}ICCProfile")
        icc_profile = None if profile is None else _block(stream, profile, _MOST_PROFILE_BYTES)
    cards = [
        (card.get("name", ""), _value(card.get("value", "")), card.get("comment", ""))
        for card in image.findall("{*}FITSKeyword")
    ]
    header = {name: value for name, value, _ in cards}
    native = {keywords.KEY: cards} if cards else {}
    return replace(
        picture,
        colour_filter=_colour_filter(image, header, picture.length("Y")) if picture.axes == "YX" else (),
        encoding="linear",
        icc_profile=icc_profile,
        spacing=keywords.spacing(header),
        unit="arcsec",
        native=native | ({"XISF properties": None} if image.findall("{*}Property") else {}),
        notes=series_notes(series, len(images)),
    )


def _samples(stream: BinaryIO, image: Element) -> Picture:
    *lengths, channels = map(int, image.attrib["geometry"].split(":"))
    kind, space = image.attrib["sampleFormat"].lower(), image.get("colorSpace", "Gray")
    if kind.startswith("complex") or space not in ("Gray", "RGB") or len(lengths) > 3:
        raise Refusal(f"holds {len(lengths)}-D {space} data of type {kind}, which is not supported")
    dtype = np.dtype(_ALIASES.get(kind, kind)).newbyteorder(">" if image.get("byteOrder") == "big" else "<")
    shape = (channels, *lengths[::-1])
    check_header(shape, dtype)
    values = np.frombuffer(_block(stream, image, math.prod(shape) * dtype.itemsize), dtype)
    values = values.astype(dtype.newbyteorder("="))
    if image.get("pixelStorage", "Planar").lower() == "planar":
        planes = values.reshape(shape)
    else:
        planes = np.moveaxis(values.reshape(*shape[1:], channels), -1, 0)
    axes, nominal = "ZYX"[-len(lengths) :], 3 if space == "RGB" else 1
    if channels not in (nominal, nominal + 1):
        return Picture(planes, "C" + axes)
    alpha = planes[nominal] if channels > nominal else None
    if space == "RGB":
        return Picture(np.moveaxis(planes[:3], 0, -1), axes + "S", colour="rgb", alpha=alpha)
    return Picture(planes[0], axes, alpha=alpha)


def _block(stream: BinaryIO, element: Element, most_bytes: int) -> bytes:
    kind, *place = element.attrib["location"].split(":")
    if kind == "attachment":
        start, size = map(int, place)
        check_length(stream.seek(0, 2), start + size)
        stream.seek(start)
        stored, attributes = stream.read(size), element.attrib
    elif kind in ("inline", "embedded"):
        holder = element if kind == "inline" else element.findall("{*}Data")[0]
        text, attributes = holder.text or "", element.attrib | holder.attrib
        is_hex = attributes.get("encoding", "".join(place)) == "hex"
        stored = bytes.fromhex(text) if is_hex else base64.b64decode(text)
    else:
        raise Refusal("keeps its samples in another file, which is not supported")
    if "checksum" in attributes:
        name, digest = attributes["checksum"].lower().split(":")
        if hashlib.new(name.replace("sha3-", "sha3_").replace("-", ""), stored).hexdigest() != digest:
            raise Refusal("is a damaged XISF file: a checksum does not match")
    return _decompressed(stored, attributes, most_bytes) if "compression" in attributes else stored


def _decompressed(stored: bytes, attributes: dict[str, str], most_bytes: int) -> bytes:
    codec, size, *item = attributes["compression"].split(":")
    if (decoder := _DECODERS.get(codec.removesuffix("+sh"))) is None:
        raise Refusal(f"is compressed with {codec}, which is not supported")
    listed = attributes.get("subblocks", f"{len(stored)},{size}")
    pieces = [[int(length) for length in piece.split(",")] for piece in listed.split(":")]
    if sum(length for _, length in pieces) > most_bytes:
        raise Refusal("is a damaged XISF file: a block is larger than its image")
    plain, start = bytearray(), 0
    for packed, length in pieces:
        plain += getattr(imagecodecs, decoder)(stored[start : start + packed], out=length)
        start += packed
    if codec.endswith("+sh"):
        # The first bytes of all items come first, then their second bytes, and so on.
        whole = len(plain) - len(plain) % int(item[0])
        plain[:whole] = np.frombuffer(plain[:whole], np.uint8).reshape(int(item[0]), -1).T.tobytes()
    return bytes(plain)


def _value(text: str) -> Any:
    """That of a FITS card, from its spelling."""
    text = text.strip()
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"T": True, "F": False}.get(text, text.strip("'").replace("''", "'").rstrip())


def _colour_filter(image: Element, header: dict[str, Any], height: int) -> tuple[str, ...]:
    if (array := image.find("{*}ColorFilterArray")) is None:
        return keywords.colour_filter(header, height)
    pattern, width = array.attrib["pattern"], int(array.attrib["width"])
    rows = tuple(pattern[start : start + width] for start in range(0, len(pattern), width))
    return rows if len(set(pattern)) > 1 else ()
