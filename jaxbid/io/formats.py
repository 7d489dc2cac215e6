"""The file formats: how each is recognised, what it can hold, and which module codes it."""

import importlib
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from jaxbid.io.errors import FileError

_INTEGERS = tuple(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", ""))
_NUMBERS = (*_INTEGERS, "float16", "float32", "float64")
_CAMERA = frozenset({"ICC profile", "EXIF", "XMP"})


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    suffixes: tuple[str, ...]
    signature: bytes
    dtypes: tuple[str, ...]
    holds: frozenset[str] = frozenset()
    # None for formats that take any array; the others take one grey or colour picture.
    max_side: int | None = None

    def codec(self) -> ModuleType:
        """The module with `read` and `write`, imported late as some libraries are slow to load."""
        return importlib.import_module(f"jaxbid.io.codecs.{self.module}")


FORMATS = (
    Format(
        "PNG",
        "png",
        (".png",),
        rb"\x89PNG\r\n\x1a\n",
        ("uint8", "uint16"),
        _CAMERA | {"alpha", "resolution"},
        max_side=2**31 - 1,
    ),
    Format(
        "JPEG",
        "photo",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        ("uint8",),
        _CAMERA | {"CMYK", "resolution"},
        max_side=65500,
    ),
    Format(
        "TIFF",
        "tiff",
        (".ome.tiff", ".ome.tif", ".tif", ".tiff", ".btf"),
        rb"II[*+]\x00|MM\x00[*+]",
        _NUMBERS,
        _CAMERA | {"alpha", "CMYK", "resolution", "pixel size", "channel names"},
    ),
    Format("WebP", "photo", (".webp",), rb"RIFF....WEBP", ("uint8",), _CAMERA | {"alpha"}, max_side=16383),
    Format(
        "BMP",
        "photo",
        (".bmp",),
        rb"BM.{13}\x00{3}",
        ("uint8",),
        frozenset({"resolution"}),
        max_side=2**31 - 1,
    ),
    Format(
        "PGM", "netpbm", (".pgm", ".ppm", ".pnm"), rb"P[2356][\s#]", ("uint8", "uint16"), max_side=2**31 - 1
    ),
    Format(
        "FITS",
        "fits",
        (".fits.gz", ".fits.fz", ".fits", ".fit", ".fts"),
        rb"SIMPLE  =",
        (*_INTEGERS, "float32", "float64"),
    ),
    Format("NumPy", "npy", (".npy",), rb"\x93NUMPY", _NUMBERS),
    # A folder, which no first bytes identify.
    Format(
        "Zarr", "zarr", (".ome.zarr", ".zarr"), rb"(?!)", _NUMBERS, frozenset({"pixel size", "channel names"})
    ),
)

# Things that are often mistaken for a readable image, so that the refusal can name them.
_LOOKALIKES = {
    rb"GIF8[79]a": "a GIF",
    rb"....ftyp(hei|mif|msf)": "a HEIC image",
    rb"....ftypavi": "an AVIF image",
    rb"....ftyp": "a video or a camera raw file",
    rb"8BPS": "a Photoshop document",
    rb"%PDF": "a PDF document",
    rb"PK\x03\x04": "a ZIP archive (such as .npz or .xlsx)",
    rb"\x1f\x8b": "a gzip archive",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB": "a MATLAB file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"\s*<": "an HTML or XML page",
    rb"[\t\n\r -~]+\Z": "text",
}

FORMAT_NAMES = "PNG, JPEG, TIFF, WebP, BMP, PGM, FITS, Zarr or .npy"
NEEDS_EXTRA = "needs Dask and Zarr: pip install 'jaxbid[dask]'"


def has_extra() -> bool:
    return all(map(find_spec, ("dask", "distributed", "zarr")))


def split_name(path: Path) -> tuple[str, str]:
    """The stem and the extension as spelled, where `.ome.tif` and `.fits.gz` count as one."""
    for format in FORMATS:
        for suffix in format.suffixes:
            if path.name.lower().endswith(suffix):
                return path.name[: -len(suffix)], path.name[-len(suffix) :]
    return path.stem, path.suffix


def by_name(path: Path) -> Format | None:
    suffix = split_name(path)[1].lower()
    return next((format for format in FORMATS if suffix in format.suffixes), None)


def is_image_name(path: Path) -> bool:
    return by_name(path) is not None


def is_zarr_name(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def is_zarr_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_folder(path: Path) -> bool:
    """Whether `path` is a folder of files, as opposed to a Zarr store, which counts as one image."""
    return path.is_dir() and not is_zarr_name(path) and not is_zarr_store(path)


def for_output(path: Path) -> Format:
    format = by_name(path)
    if format is None:
        raise FileError(f"{path} cannot be written: its extension must be that of {FORMAT_NAMES}.")
    return format


def by_content(head: bytes) -> Format | None:
    return next((format for format in FORMATS if re.match(format.signature, head, re.DOTALL)), None)


def lookalike(head: bytes) -> str | None:
    return next((name for start, name in _LOOKALIKES.items() if re.match(start, head, re.DOTALL)), None)
