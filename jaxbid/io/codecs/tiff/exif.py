"""EXIF in TIFF files, where it is not one block but tags and sub-directories of the image itself."""

import io
import struct
from pathlib import Path
from typing import Any, BinaryIO

import tifffile

# Make, model, date, artist and copyright.
_TEXT_TAGS = (271, 272, 306, 315, 33432)
# The EXIF and GPS directories.
_DIRECTORIES = (34665, 34853)
_INTEROPERABILITY = 40965


def extract(file: Any, page: Any) -> bytes | None:
    """The camera's tags as an EXIF block."""
    if not any(code in page.tags for code in _TEXT_TAGS + _DIRECTORIES):
        return None
    from PIL import Image

    stored, block = Image.Exif(), Image.Exif()
    for code in _TEXT_TAGS:
        if isinstance(text := page.tags.valueof(code), str):
            block[code] = text.encode()
    try:
        if not file.is_bigtiff and any(code in page.tags for code in _DIRECTORIES):
            with Path(file.filehandle.path).open("rb") as stream:
                stored.load_from_fp(stream)
                block.update(_directories(stored))
        return block.tobytes()[6:]
    except (OSError, SyntaxError, TypeError, ValueError, struct.error):
        return None  # Damaged EXIF is no reason to refuse the pixels.


def _directories(exif: Any) -> dict[int, dict[int, Any]]:
    found = {code: dict(exif.get_ifd(code)) for code in _DIRECTORIES if code in exif}
    for entries in found.values():
        entries.pop(_INTEROPERABILITY, None)  # An offset into the old file.
    return {code: entries for code, entries in found.items() if entries}


class Writer:
    """Puts an EXIF block into a little-endian classic TIFF.

    tifffile writes no sub-directories, so each gets a placeholder among `tags`, under the unused
    number below its own, which `append_directories` turns into the real pointer afterwards.
    """

    def __init__(self, block: bytes | None) -> None:
        self.tags: list[tuple[int, str, int, Any, bool]] = []
        self._directories: dict[int, Any] = {}
        self.damaged = False
        if not block:
            return
        from PIL import Image
        from PIL.TiffImagePlugin import ImageFileDirectory_v2

        exif = Image.Exif()
        try:
            exif.load(block)
            for code, entries in _directories(exif).items():
                directory = ImageFileDirectory_v2(prefix=b"II", group=code)
                directory.update(entries)
                directory.tobytes()  # Fails on malformed entries, while they can still be left out.
                self._directories[code] = directory
        except (OSError, SyntaxError, TypeError, ValueError, struct.error):
            self._directories, self.damaged = {}, True
            return
        for code in _TEXT_TAGS:
            if isinstance(text := exif.get(code), str):
                # Pillow decodes as Latin-1, so this restores the original bytes.
                self.tags.append((code, "s", 0, text.encode("latin-1", "replace"), True))
        self.tags += [(code - 1, "I", 1, 0, True) for code in self._directories]

    def append_directories(self, stream: BinaryIO) -> None:
        if not self._directories:
            return
        stream.flush()
        with tifffile.TiffFile(stream.name) as file:
            entries = {code: file.pages.first.tags[code - 1].offset for code in self._directories}
        for code, directory in self._directories.items():
            stream.write(b"\x00" * (stream.seek(0, io.SEEK_END) % 2))
            start = stream.tell()
            stream.write(directory.tobytes(start))
            stream.seek(entries[code])
            stream.write(struct.pack("<HHII", code, tifffile.DATATYPE.LONG, 1, start))
