"""Open an image file of any supported format, going by its content and not by its name."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxbid.io import formats
from jaxbid.io.errors import FileError, Refusal, translated
from jaxbid.io.formats import NEEDS_EXTRA, has_extra
from jaxbid.io.limits import check_header
from jaxbid.io.picture import Picture, widened_note

# These are TIFF files whose first image is only a preview.
_CAMERA_RAW = {".arw", ".cr2", ".dng", ".nef", ".nrw", ".pef", ".srw"}


def read_image(path: Path, series: int | None = None) -> Picture:
    """Read a file; `series` picks, from 0, among the images of a TIFF, FITS or Zarr file."""
    if path.is_dir() and not formats.is_folder(path):
        picture = _open_zarr(path, series)
        with translated(path, "cannot be read"):
            check_header(picture.pixels.shape, picture.pixels.dtype)
            return replace(picture, pixels=np.asarray(picture.pixels))
    head = read_head(path)
    format, named = formats.by_content(head), formats.by_name(path)
    if path.name.lower().endswith(".fits.gz") and head.startswith(b"\x1f\x8b"):
        format = named
    if path.suffix.lower() in _CAMERA_RAW:
        raise FileError(f"{path} is a camera raw file; develop it to a 16-bit TIFF first.")
    if format is None:
        content = formats.lookalike(head)
        expected = f"a {named.name} image" if named else f"a {formats.FORMAT_NAMES} image"
        raise FileError(f"{path} is {content}, not {expected}." if content else f"{path} is not {expected}.")

    with translated(path, f"is a truncated or damaged {format.name} file"):
        if format.name in ("TIFF", "FITS"):
            picture = format.codec().read(path, series)
        elif series:
            raise Refusal(f"has one image, so there is no series {series}")
        else:
            picture = format.codec().read(path)
        picture = _in_plain_numbers(replace(picture, format=format.name))
    if named is not None and named is not format:
        note = f"The file is named like {named.name} but holds {format.name}, and was read as that."
        picture = replace(picture, notes=(*picture.notes, note))
    return picture


def open_image(path: Path, series: int | None, *, above: float) -> Picture | None:
    """Zarr, or a TIFF of more than `above` samples, with its pixels left on disk. Otherwise None."""
    if path.is_dir() and not formats.is_folder(path):
        return _open_zarr(path, series)
    format = formats.by_content(read_head(path))
    if format is None or format.name != "TIFF" or path.suffix.lower() in _CAMERA_RAW or not has_extra():
        return None
    with translated(path, "is a truncated or damaged TIFF file"):
        picture = format.codec().open_large(path, series, above)
    return picture and replace(picture, format=format.name)


def _open_zarr(path: Path, series: int | None) -> Picture:
    with translated(path, "is a damaged Zarr store"):
        if not formats.is_zarr_store(path):
            raise Refusal("is a folder without Zarr metadata")
        if not has_extra():
            raise Refusal(NEEDS_EXTRA)
        from jaxbid.io.codecs import zarr

        return replace(zarr.read(path, series), format="Zarr")


def read_head(path: Path) -> bytes:
    """The first bytes of a file that exists, can be opened and is not empty."""
    with translated(path, "cannot be read"):
        if not path.exists():
            raise Refusal("does not exist")
        if not path.is_file():
            raise Refusal("is a folder, not a file" if path.is_dir() else "is not a regular file")
        with path.open("rb") as stream:
            head = stream.read(64)
        if not head:
            raise Refusal("is empty")
        return head


def _in_plain_numbers(picture: Picture) -> Picture:
    pixels = picture.pixels
    if pixels.dtype == bool:
        notes = (*picture.notes, widened_note("1-bit image"))
        return replace(picture, pixels=pixels * np.uint8(255), maximum=None, notes=notes)
    return replace(picture, pixels=pixels.astype(pixels.dtype.newbyteorder("="), copy=False))
