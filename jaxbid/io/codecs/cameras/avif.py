"""AVIF. Pillow reads its metadata, and imagecodecs its samples, which Pillow would cut to 8 bits."""

import re
import struct
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from jaxbid.io.annotations import Integer
from jaxbid.io.codecs import photo
from jaxbid.io.codecs.cameras import heif
from jaxbid.io.codecs.orientation import declared_upright, upright
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_header
from jaxbid.io.notes import left_out_notes
from jaxbid.io.picture import Picture, from_interleaved

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20
_NCLX = re.compile(rb"colr(nclx....)", re.DOTALL)


def read(path: Path) -> Picture:
    description = heif.description(path)
    with path.open("rb") as stream:
        image = AvifImageFile(stream)
    check_header((image.n_frames, image.height, image.width, len(image.getbands())), np.dtype(np.uint16))
    content = path.read_bytes()
    # Given an index, imagecodecs still writes every frame, past the end of its array.
    samples = imagecodecs.avif_decode(content)
    samples = samples[0].copy() if image.n_frames > 1 else samples
    properties = heif.properties(description)
    if aperture := dict(properties).get(b"clap"):
        samples = _cropped(samples, aperture)
    depths = [flags[0] for flags in re.findall(rb"av1C\x81.(.)", description or content, re.DOTALL)]
    is_twelve = any(flags & _HIGH_DEPTH and flags & _TWELVE_BITS for flags in depths)
    extras = heif.extras(description) + ["further frames"] * (image.n_frames > 1)
    picture = from_interleaved(
        heif.at_full_scale(samples, 8 if samples.dtype == np.uint8 else 12 if is_twelve else 10),
        notes=left_out_notes(extras),
        **{"encoding": "display"} | photo.common_metadata(image.info),
    )
    # A bare sequence has its colours in its track.
    colours = [body for kind, body in properties if kind == b"colr"] if properties else _NCLX.findall(content)
    if codes := next((body for body in colours if body.startswith(b"nclx")), None):
        picture = heif.with_coded_colours(picture, *struct.unpack_from(">HH", codes, 4))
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
