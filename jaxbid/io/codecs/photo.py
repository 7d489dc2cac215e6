"""JPEG, WebP and BMP, through Pillow."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageFile

from jaxbid.io.codecs import jpeg
from jaxbid.io.codecs.curves import profile_curve
from jaxbid.io.codecs.orientation import EXIF_PREFIX, upright
from jaxbid.io.limits import check_header
from jaxbid.io.notes import widened_note
from jaxbid.io.picture import Picture, from_interleaved

_JPEG_SEGMENT_BYTES = 65500


def read(path: Path) -> Picture:
    with path.open("rb") as stream:
        image = _open(stream)
        check_header((image.height, image.width, len(image.getbands())), np.dtype(np.uint8))
        picture = decode(image)
    comment = image.info.get("comment")
    picture = replace(picture, native={"comment": comment} if comment else {})
    if image.format == "JPEG":
        jpeg.check_complete(content := path.read_bytes())
        picture = jpeg.with_segments(picture, getattr(image, "applist", []), content)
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

    return JpegImageFile(stream)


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
        "xmp": picture.xmp,
        "dpi": picture.dpi,
        "comment": picture.native.get("comment"),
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
        for name in ("exif", "xmp"):
            if len(metadata.get(name, b"")) > _JPEG_SEGMENT_BYTES:
                del metadata[name]
                lost.append(f"{name.upper()} of over 64 kB")
        # The default quality and chroma subsampling would discard the detail just recovered.
        image.save(stream, "JPEG", quality=95, subsampling=0, extra=jpeg.kept_segments(picture), **metadata)
    return lost
