"""Which format a file holds, going by its content, and by its name only where the content cannot tell."""

import gzip
import re
from pathlib import Path

from jaxbid.io import formats
from jaxbid.io.errors import FileError, Refusal, translated
from jaxbid.io.formats import Format

# The marks of MRC and DeltaVision come late in their headers.
_HEAD_BYTES = 256
_GZIP = b"\x1f\x8b"
# Things that are often mistaken for a readable image, so that the refusal can name them.
_LOOKALIKES = {
    rb"GIF8[79]a": "a GIF",
    rb"....ftyp": "a video",
    rb"8BPS": "a Photoshop document",
    rb"%PDF": "a PDF document",
    rb"PK\x03\x04": "a ZIP archive (such as .npz or .xlsx)",
    _GZIP: "a gzip archive",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB": "a MATLAB file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"[^\0]*<OME\s": "the companion of a set of OME-TIFF files",
    rb"\s*<": "an HTML or XML page",
    rb"[\t\n\r -~]+\Z": "text",
}


def read_head(path: Path) -> bytes:
    """The first bytes of a file that exists, can be opened and is not empty."""
    path = formats.file_of(path)
    with translated(path, "cannot be read"):
        if not path.exists():
            raise Refusal("does not exist")
        if not path.is_file():
            raise Refusal("is a folder, not a file" if path.is_dir() else "is not a regular file")
        with path.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
        if not head:
            raise Refusal("is empty")
        return head


def is_gzipped(path: Path) -> bool:
    return read_head(path).startswith(_GZIP)


def format_of(path: Path) -> Format:
    head, named = read_head(path), formats.by_name(path)
    format = _inside_gzip(path) if head.startswith(_GZIP) else formats.by_content(head)
    if format is formats.TIFF and (named is formats.RAW or _holds_sensor_data(path)):
        return formats.RAW
    if format is not None:
        return format
    content = next((name for start, name in _LOOKALIKES.items() if re.match(start, head, re.DOTALL)), None)
    if named and named.may_lack_signature and content is None:
        return named
    expected = f"{named.with_article} image" if named else "an image in a format that can be read"
    raise FileError(f"{path} is {content}, not {expected}." if content else f"{path} is not {expected}.")


def _inside_gzip(path: Path) -> Format | None:
    with translated(path, "is a truncated or damaged gzip archive"), gzip.open(path) as stream:
        format = formats.by_content(stream.read(_HEAD_BYTES))
    return format if format and any(suffix.endswith(".gz") for suffix in format.suffixes) else None


def _holds_sensor_data(path: Path) -> bool:
    from jaxbid.io.codecs.tiff.sensor import holds_sensor_data

    with translated(path, "is a truncated or damaged TIFF file"):
        return holds_sensor_data(path)
