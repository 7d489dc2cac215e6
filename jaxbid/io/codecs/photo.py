"""JPEG, WebP and BMP through Pillow, with the JPEG segments and the check that Pillow lacks."""

import re
import struct
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageFile

from jaxbid.io import provenance
from jaxbid.io.codecs.camera import EXIF_PREFIX, profile_curve, upright
from jaxbid.io.errors import Refusal, check_header, left_out_notes, widened_note
from jaxbid.io.picture import Picture, from_interleaved

_JPEG_SEGMENT_BYTES = 65500
_LIMIT_LOCK = threading.Lock()

_IPTC = "IPTC block"
_KEPT = (b"JFIF", b"JFXX", b"Exif", b"http://ns.adobe.com/xap/", b"ICC_PROFILE", b"Adobe", b"Ducky", b"AVI1")
_PHOTOSHOP = b"Photoshop 3.0\0"
_SEGMENTS = {
    b"http://ns.adobe.com/xmp/extension/": "extended XMP",
    b"JP": "content credentials",
    b"MPF\0": "further images",
    b"urn:iso:std:iso:ts:21496": "HDR gain map",
}
_MARKS = {
    "HDR gain map": rb"hdrgm:Version|HDRGainMap|aux:hdrgainmap",
    "video": rb"(?:MotionPhoto|MicroVideo)(?:=.|>)1|MotionPhoto_Data",
    "depth map": rb"GDepth:|Semantic=.Depth",
}
# XMP that points at what follows the picture in its file.
_POINTER = (
    rb"(?:hdrgm:\w+|\w*Container:Directory|G?Camera:(?:MotionPhoto|MicroVideo)\w*|xmpNote:HasExtendedXMP)"
)
_POINTERS = rb"""(?s)\s%b=(?:"[^"]*"|'[^']*')|<(%b)[\s>].*?</\1>""" % (_POINTER, _POINTER)


def read(path: Path) -> Picture:
    with path.open("rb") as stream:
        image = _open(stream)
        check_header((image.height, image.width, len(image.getbands())), np.dtype(np.uint8))
        picture = decode(image)
    comment = image.info.get("comment")
    picture = replace(picture, native={"comment": comment} if comment else {})
    if image.format == "JPEG":
        _check_complete(content := path.read_bytes())
        picture = _with_segments(picture, getattr(image, "applist", []), content)
    return upright(picture)


def _open(stream: BinaryIO) -> ImageFile.ImageFile:
    # Not `Image.open`: it loads every common plugin, and its size limit refuses real panoramas.
    start = stream.read(2)
    stream.seek(0)
    if start == b"BM":
        from PIL.BmpImagePlugin import BmpImageFile

        return BmpImageFile(stream)
    if start == b"RI":
        from PIL.WebPImagePlugin import WebPImageFile

        return WebPImageFile(stream)
    from PIL.JpegImagePlugin import JpegImageFile

    # This plugin applies the limit itself. It is lifted for the header alone, which `check_header` judges.
    with _LIMIT_LOCK:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return JpegImageFile(stream)
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def decode(image: Image.Image) -> Picture:
    """The pixels and the common metadata of an open image, not yet turned upright."""
    image.load()
    notes = []
    if getattr(image, "n_frames", 1) > 1:
        notes.append("Only the first frame of the animation was read.")
    metadata = common_metadata(image.info)
    if image.mode == "CMYK":
        return Picture(np.asarray(image), "YXS", colour="cmyk", **metadata)
    if image.mode == "P":
        notes.append(widened_note("palette"))
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif "transparency" in image.info:
        image = image.convert("LA" if image.mode == "L" else "RGBA")
    return from_interleaved(np.asarray(image), notes=tuple(notes), **metadata)


def common_metadata(info: dict[Any, Any]) -> dict[str, Any]:
    dpi = tuple(float(dots) for dots in info.get("dpi", ()))
    return {
        "icc_profile": info.get("icc_profile") or None,
        **profile_curve(info.get("icc_profile")),
        "exif": info.get("exif", b"").removeprefix(EXIF_PREFIX) or None,
        "xmp": info.get("xmp") or None,
        "dpi": dpi if len(dpi) == 2 and all(1 < dots < 1e8 for dots in dpi) else None,
    }


def write(stream: BinaryIO, picture: Picture, suffix: str) -> list[str]:
    samples = picture.with_alpha()
    if picture.colour == "cmyk":
        image = Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    else:
        image = Image.fromarray(samples)
    metadata: dict[str, Any] = {
        "icc_profile": picture.icc_profile,
        "exif": picture.exif and EXIF_PREFIX + picture.exif,
        "xmp": provenance.xmp_with_history(picture) if suffix == ".webp" else picture.xmp,
        "dpi": picture.dpi,
        "comment": provenance.appended(picture.native.get("comment", b""), picture),
    }
    metadata = {name: value for name, value in metadata.items() if value}
    lost = []
    if suffix == ".bmp":
        image.save(stream, "BMP", **metadata)
    elif suffix == ".webp":
        from PIL import WebPImagePlugin  # noqa: F401 (registers this format without loading all others)

        # WebP has no grey mode, and a grey profile is invalid on RGB.
        if picture.colour == "grey" and metadata.pop("icc_profile", None):
            lost.append("grey ICC profile")
        image.save(stream, "WEBP", lossless=True, exact=True, **metadata)
    else:
        for name, title in {"exif": "EXIF", "xmp": "XMP", "comment": "comment"}.items():
            if len(metadata.get(name, b"")) > _JPEG_SEGMENT_BYTES:
                del metadata[name]
                lost.append(f"{title} of over 64 kB")
        # The default quality and chroma subsampling would discard the detail just recovered.
        image.save(stream, "JPEG", quality=95, subsampling=0, extra=_kept_segments(picture), **metadata)
    return lost


def _check_complete(content: bytes) -> None:
    """Where the data stop before the end marker, libjpeg fills in grey, and Pillow hides its warning."""
    import simplejpeg

    try:
        simplejpeg.decode_jpeg(content, "GRAY", min_height=1, min_width=1, strict=True)
    except ValueError as warning:
        # Its other warnings are about harmless slips, which many cameras make.
        if re.search("premature end of data|instead of RST", str(warning)):
            raise Refusal("is truncated: part of its JPEG data is missing") from None


def _with_segments(picture: Picture, segments: list[tuple[str, Any]], content: bytes) -> Picture:
    """`picture` with its IPTC block, and with a note on all else. `segments` is Pillow's list."""
    bodies = [body for marker, body in segments if marker.startswith("APP") and not body.startswith(_KEPT)]
    iptc = [body for body in bodies if body.startswith(_PHOTOSHOP)]
    lost = [name for name, mark in _MARKS.items() if re.search(mark, content)]
    for body in bodies:
        if body not in iptc:
            starts = (name for start, name in _SEGMENTS.items() if body.startswith(start))
            lost.append(next(starts, "maker's own segments"))
    # A gain map is one of the further images.
    lost = [name for name in dict.fromkeys(lost) if name != "further images" or "HDR gain map" not in lost]
    return replace(
        picture,
        xmp=picture.xmp and re.sub(_POINTERS, b"", picture.xmp),
        native={**picture.native, **({_IPTC: iptc} if iptc else {})},
        notes=picture.notes + left_out_notes(lost),
    )


def _kept_segments(picture: Picture) -> bytes:
    return b"".join(
        b"\xff\xed" + struct.pack(">H", len(body) + 2) + body for body in picture.native.get(_IPTC, ())
    )
