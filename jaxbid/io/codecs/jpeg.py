"""Whether a JPEG file is whole, and what it carries beside its picture, EXIF, XMP and profile."""

import re
import struct
from dataclasses import replace
from typing import Any

from jaxbid.io.errors import Refusal
from jaxbid.io.notes import left_out_notes
from jaxbid.io.picture import Picture

IPTC = "IPTC block"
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


def check_complete(content: bytes) -> None:
    """Where the data stop before the end marker, libjpeg fills in grey, and Pillow hides its warning."""
    import simplejpeg

    try:
        simplejpeg.decode_jpeg(content, "GRAY", min_height=1, min_width=1, strict=True)
    except ValueError as warning:
        # Its other warnings are about harmless slips, which many cameras make.
        if re.search("premature end of data|instead of RST", str(warning)):
            raise Refusal("is truncated: part of its JPEG data is missing") from None


def with_segments(picture: Picture, segments: list[tuple[str, Any]], content: bytes) -> Picture:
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
        native={**picture.native, **({IPTC: iptc} if iptc else {})},
        notes=picture.notes + left_out_notes(lost),
    )


def kept_segments(picture: Picture) -> bytes:
    return b"".join(
        b"\xff\xed" + struct.pack(">H", len(body) + 2) + body for body in picture.native.get(IPTC, ())
    )
