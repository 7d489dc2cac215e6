"""AVIF and HEIC, which share a container, colour codes and depths between 8 and 16 bits. Read only."""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from jaxtyping import Integer
from PIL.AvifImagePlugin import AvifImageFile

from jaxbid.io.codecs import photo
from jaxbid.io.codecs.camera import declared_upright, upright, with_coded_curve
from jaxbid.io.codecs.png import COLOUR_TAGS
from jaxbid.io.errors import Refusal, check_header, check_length, check_series, left_out_notes, series_notes
from jaxbid.io.picture import Picture, from_interleaved

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20
_NCLX = re.compile(rb"colr(nclx....)", re.DOTALL)

_MOST_BYTES = 2**24
# Codes of ITU-T H.273. Viewers take the curves of SDR video for that of sRGB.
_UNSPECIFIED, _SRGB_PRIMARIES, _SRGB_CURVE = 2, 1, 13
_LIKE_SRGB = (1, 6, 13, 14, 15)
_D65, _P3 = (0.3127, 0.3290), ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060))
# The chromaticities of white, red, green and blue.
_PRIMARIES = {
    1: (_D65, (0.640, 0.330), (0.300, 0.600), (0.150, 0.060)),
    5: (_D65, (0.640, 0.330), (0.290, 0.600), (0.150, 0.060)),
    6: (_D65, (0.630, 0.340), (0.310, 0.595), (0.155, 0.070)),
    9: (_D65, (0.708, 0.292), (0.170, 0.797), (0.131, 0.046)),
    11: ((0.314, 0.351), *_P3),
    12: (_D65, *_P3),
}


def read_avif(path: Path) -> Picture:
    """Pillow reads the metadata, and imagecodecs the samples, which Pillow would cut to 8 bits."""
    description = _description(path)
    with path.open("rb") as stream:
        image = AvifImageFile(stream)
    check_header((image.n_frames, image.height, image.width, len(image.getbands())), np.dtype(np.uint16))
    content = path.read_bytes()
    # Given an index, imagecodecs still writes every frame, past the end of its array.
    samples = imagecodecs.avif_decode(content)
    samples = samples[0].copy() if image.n_frames > 1 else samples
    properties = _properties(description)
    if aperture := dict(properties).get(b"clap"):
        samples = _cropped(samples, aperture)
    depths = [flags[0] for flags in re.findall(rb"av1C\x81.(.)", description or content, re.DOTALL)]
    is_twelve = any(flags & _HIGH_DEPTH and flags & _TWELVE_BITS for flags in depths)
    extras = _extras(description) + ["further frames"] * (image.n_frames > 1)
    picture = from_interleaved(
        _at_full_scale(samples, 8 if samples.dtype == np.uint8 else 12 if is_twelve else 10),
        notes=left_out_notes(extras),
        **{"encoding": "display"} | photo.common_metadata(image.info),
    )
    # A bare sequence has its colours in its track.
    colours = [body for kind, body in properties if kind == b"colr"] if properties else _NCLX.findall(content)
    if codes := next((body for body in colours if body.startswith(b"nclx")), None):
        picture = _with_coded_colours(picture, *struct.unpack_from(">HH", codes, 4))
    # Pillow has put the file's rotation into its EXIF.
    picture = upright(picture)
    return declared_upright(picture) if aperture else picture


def _cropped(samples: Integer[np.ndarray, "y x *s"], aperture: bytes) -> Integer[np.ndarray, "..."]:
    """The clean aperture is four fractions: its width and height, and its centre's offset along X and Y."""
    width, height, right, down = (above / below for above, below in struct.iter_unpack(">iI", aperture))
    window = []
    for whole, size, offset in (samples.shape[0], height, down), (samples.shape[1], width, right):
        start = int((whole - size) / 2 + offset)
        if not 0 <= start < start + round(size) <= whole:
            raise Refusal("is a damaged AVIF file: its crop lies outside its picture")
        window.append(slice(start, start + round(size)))
    return samples[tuple(window)]


def read_heic(path: Path, series: int | None) -> Picture:
    """pi-heif applies the file's own rotation and cropping."""
    import pi_heif

    extras = _extras(_description(path))
    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    check_series(series, len(file))
    image = sorted(file, key=lambda each: not each.info["primary"])[series or 0]
    info, (width, height) = image.info, image.size
    check_header((height, width, 3), np.dtype(np.uint8 if info["bit_depth"] <= 8 else np.uint16))
    extras += ["IPTC block"] * any(block["type"] == "iptc" for block in info["metadata"])
    exif = info["exif"] or b""
    # The TIFF structure follows a prefix of any length.
    start = min((at for mark in (b"II*\0", b"MM\0*") if (at := exif.find(mark)) >= 0), default=len(exif))
    picture = from_interleaved(
        _at_full_scale(np.array(image), info["bit_depth"]),
        premultiplied=image.premultiplied_alpha,
        notes=series_notes(series, len(file)) + left_out_notes(extras),
        **{"encoding": "display"} | photo.common_metadata(info | {"exif": exif[start:]}),
    )
    if codes := info.get("nclx_profile"):
        picture = _with_coded_colours(picture, codes["color_primaries"], codes["transfer_characteristics"])
    return declared_upright(picture)


def _description(path: Path) -> bytes:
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


def _properties(description: bytes) -> list[tuple[bytes, bytes]]:
    """The kind and content of each property of the primary image. Alpha and gain maps have their own."""
    meta = dict(_boxes(next((body[4:] for _, body in _boxes(description)), b"")))
    if b"pitm" not in meta:
        return []
    primary, boxes = int.from_bytes(meta[b"pitm"][4:]), list(_boxes(meta[b"iprp"]))
    listed, found = list(_boxes(dict(boxes)[b"ipco"])), []
    for links in (body for kind, body in boxes if kind == b"ipma"):
        # The version gives the size of an item's number, and the flags that of an index.
        item_size, index_size, at = 4 if links[0] else 2, 1 + (links[3] & 1), 8
        while at + item_size < len(links):
            item, start = int.from_bytes(links[at : at + item_size]), at + item_size + 1
            at = start + index_size * links[start - 1]
            for place in range(start, at, index_size) if item == primary else ():
                # The top bit marks a property as essential.
                if index := int.from_bytes(links[place : place + index_size]) % 2 ** (8 * index_size - 1):
                    found.append(listed[index - 1])
    return found


def _boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at + 8 <= len(content):
        (size, kind), head = struct.unpack_from(">I4s", content, at), 8
        if size == 1:
            size, head = int.from_bytes(content[at + 8 : at + 16]), 16
        end = at + size if size >= head else len(content)
        yield kind, content[at + head : end]
        at = end


def _with_coded_colours(picture: Picture, primaries: int, curve: int) -> Picture:
    """With the colours of these codes as an ICC profile, or as PNG's tag where no profile can say them."""
    if picture.icc_profile:
        return picture
    picture = with_coded_curve(picture, curve) or picture
    primaries = _SRGB_PRIMARIES if primaries == _UNSPECIFIED or picture.colour == "grey" else primaries
    curve = _SRGB_CURVE if curve == _UNSPECIFIED else curve
    if primaries == _SRGB_PRIMARIES and curve in _LIKE_SRGB:
        return picture
    power = 1.0 if picture.encoding == "linear" else picture.exponent
    if primaries not in _PRIMARIES or not (power or curve in _LIKE_SRGB):
        # The decoded samples are RGB of the full range.
        tag = (b"cICP", bytes([primaries, curve, 0, 1]))
        return replace(picture, native={**picture.native, COLOUR_TAGS: [tag]})
    from jaxbid.measure.tone import ToneCurve

    white, *corners = ((x, y, 1.0) for x, y in _PRIMARIES[primaries])
    light = np.rint(65535 * ToneCurve("srgb").to_light(np.linspace(0, 1, 1024))).astype(np.uint16)
    is_grey = picture.colour == "grey"
    profile = imagecodecs.cms_profile(
        "gray" if is_grey else "rgb",
        whitepoint=white,
        primaries=None if is_grey else [value for corner in corners for value in corner],
        gamma=power,
        transferfunction=None if power else light,
    )
    return replace(picture, icc_profile=profile)


def _extras(description: bytes) -> list[str]:
    """The names of what comes with the picture."""
    marks = {
        "HDR gain map": (b"hdrgainmap", b"tmap\0"),
        "depth map": (b"urn:mpeg:hevc:2015:auxid:2", b"auxiliary:depth"),
        "portrait mattes": (b"matte\0",),
    }
    return [name for name, signs in marks.items() if any(sign in description for sign in signs)]


def _at_full_scale(samples: Integer[np.ndarray, "*shape"], bits: int) -> Integer[np.ndarray, "*shape"]:
    """10 or 12 bits spread over 16, since few programs show them otherwise."""
    if bits <= 8:
        return samples
    return np.rint(np.minimum(samples * np.float32(65535 / (2**bits - 1)), 65535)).astype(np.uint16)
