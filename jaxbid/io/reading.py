"""Open an image file of any supported format."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxbid.io import formats
from jaxbid.io.errors import FileError, Refusal, check_header, translated, widened_note
from jaxbid.io.formats import NEEDS_EXTRA, Format, format_of, has_extra
from jaxbid.io.lazy import OnDisk
from jaxbid.io.picture import Picture


def read_image(path: Path, series: int | None = None) -> Picture:
    """Read a file. `series` picks among its images, from 0; so does a FITS name such as `a.fits[ERR]`."""
    is_store = path.is_dir() and not formats.is_folder(path)
    picture = _open_zarr(path, series) if is_store else _open_file(path, series)
    with translated(path, "cannot be read"):
        if isinstance(picture.pixels, OnDisk):
            check_header(picture.pixels.shape, picture.pixels.dtype)
        return _in_plain_numbers(replace(picture, pixels=np.asarray(picture.pixels)))


def open_image(path: Path, series: int | None, *, above: float) -> Picture | None:
    """With its pixels left on disk: Zarr, or a file of more than `above` samples that allows it."""
    if path.is_dir() and not formats.is_folder(path):
        return _open_zarr(path, series)
    if not has_extra() or formats.file_of(path) != path:
        return None
    format = format_of(path)
    with translated(path, _damaged(format)):
        if format is formats.TIFF:
            from jaxbid.io.codecs.tiff_reader import open_large

            picture = open_large(path, series, above)
        elif format.may_stay_on_disk and not formats.is_gzipped(path):
            picture = format.read(path, series)
        else:
            return None
    if picture is None or not isinstance(picture.pixels, OnDisk) or picture.pixels.size <= above:
        return None
    return replace(picture, format=format.name)


def _open_file(path: Path, series: int | None) -> Picture:
    path, extension = formats.split_extension(path)
    format, named = format_of(path), formats.by_name(path)
    if extension is not None and format.name != "FITS":
        raise FileError(f"{path} is no FITS file, so it has no extension [{extension}].")
    with translated(path, _damaged(format)):
        picture = format.read(path, series if extension is None else extension)
    if named is not None and named is not format:
        note = f"The file is named like {named.name} but holds {format.name}, and was read as that."
        picture = replace(picture, notes=(*picture.notes, note))
    return replace(picture, format=format.name)


def _damaged(format: Format) -> str:
    return f"is a truncated or damaged {format.name} file"


def _open_zarr(path: Path, series: int | None) -> Picture:
    with translated(path, "is a damaged Zarr store"):
        if not formats.is_zarr_store(path):
            raise Refusal("is a folder without Zarr metadata")
        if not has_extra():
            raise Refusal(NEEDS_EXTRA)
        from jaxbid.io.codecs import zarr

        return replace(zarr.read(path, series), format="Zarr")


def _in_plain_numbers(picture: Picture) -> Picture:
    pixels = picture.pixels
    if pixels.dtype == bool:
        notes = (*picture.notes, widened_note("1-bit image"))
        return replace(picture, pixels=pixels * np.uint8(255), maximum=None, notes=notes)
    return replace(picture, pixels=pixels.astype(pixels.dtype.newbyteorder("="), copy=False))
