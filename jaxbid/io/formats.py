"""The file formats: how each is recognised, what it can hold, and which module codes it."""

import importlib
import os
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from jaxbid.io.errors import FileError, Refusal

_INTEGERS = tuple(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", ""))
_NUMBERS = (*_INTEGERS, "float16", "float32", "float64")
_RAW_SUFFIXES = (
    "3fr arw cr2 cr3 crw dcr dng erf fff iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw x3f"
)
_CAMERA = frozenset({"ICC profile", "EXIF", "XMP"})
_CALIBRATION = frozenset({"pixel size", "frame interval", "channel names"})


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    suffixes: tuple[str, ...]
    signature: bytes
    # Empty for a format that is only read.
    dtypes: tuple[str, ...] = ()
    holds: frozenset[str] = frozenset()
    # None for formats that take any array; the others take one grey or colour picture.
    max_side: int | None = None
    has_series: bool = False
    may_lack_signature: bool = False
    # The package that its module imports, and the extra that installs it.
    needs: tuple[str, str] | None = None

    @property
    def with_article(self) -> str:
        return f"{'an' if self.name in ('AVIF', 'MRC', 'ND2', 'XISF') else 'a'} {self.name}"

    def codec(self) -> ModuleType:
        """The module with `read` and `write`, imported late as some libraries are slow to load."""
        try:
            return importlib.import_module(f"jaxbid.io.codecs.{self.module}")
        except ImportError:
            if self.needs is None:
                raise
            package, extra = self.needs
            raise Refusal(f"is {self.name}, which needs {package}: pip install 'jaxbid[{extra}]'") from None


NOT_IN_OME_TIFF = ("float16", "int64", "uint64")
TIFF = Format(
    "TIFF",
    "tiff",
    (".ome.tiff", ".ome.tif", ".tif", ".tiff", ".btf"),
    rb"II[*+]\x00|MM\x00[*+]",
    _NUMBERS,
    _CAMERA | _CALIBRATION | {"alpha", "CMYK", "resolution", "optics", "no-data value"},
    has_series=True,
)
RAW = Format(
    "camera raw",
    "cameras.raw",
    tuple(f".{suffix}" for suffix in _RAW_SUFFIXES.split()),
    # Canon (three), Fujifilm, Olympus, Panasonic, Phase One, Minolta and Sigma. Most others start as TIFF.
    rb"II\*\0.{4}CR|.{4}ftypcrx |.{6}HEAPCCDR|FUJIFILM|IIR[OS]|MMOR|IIU\0|II\*\0.{4}IIII|\0MRM|FOVb",
    may_lack_signature=True,
    needs=("rawpy", "raw"),
)
# The first whose signature fits is taken.
FORMATS = (
    Format(
        "PNG",
        "png",
        (".png",),
        rb"\x89PNG\r\n\x1a\n",
        ("uint8", "uint16"),
        _CAMERA | {"alpha", "resolution", "colour space tags"},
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
    RAW,
    TIFF,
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
        tuple(name + packed for packed in (".gz", ".fz", "") for name in (".fits", ".fit", ".fts")),
        rb"SIMPLE  =",
        (*_INTEGERS, "float32", "float64"),
        frozenset({"FITS keywords"}),
        has_series=True,
        needs=("astropy", "fits"),
    ),
    Format("NumPy", "npy", (".npy",), rb"\x93NUMPY", _NUMBERS),
    # A folder, which no first bytes identify.
    Format("Zarr", "zarr", (".ome.zarr", ".zarr"), rb"(?!)", _NUMBERS, _CALIBRATION),
    Format("CZI", "microscopes.czi", (".czi",), rb"ZISRAWFILE", has_series=True, needs=("czifile", "czi")),
    Format(
        "ND2",
        "microscopes.nd2",
        (".nd2",),
        rb"\xda\xce\xbe\n",
        has_series=True,
        may_lack_signature=True,
        needs=("nd2", "nd2"),
    ),
    Format("LIF", "microscopes.lif", (".lif",), rb"p\0\0\0.{4}\*", has_series=True, needs=("liffile", "lif")),
    Format("XISF", "xisf", (".xisf",), rb"XISF0100", has_series=True),
    Format("SER", "ser", (".ser",), rb"LUCAM-RECORDER", may_lack_signature=True),
    Format("AVIF", "cameras.avif", (".avif",), rb"....ftyp(....){0,8}avi[fs]"),
    Format(
        "HEIC",
        "cameras.heic",
        (".heic", ".heif", ".hif"),
        rb"....ftyp(hei|hev|mif|msf)",
        has_series=True,
        needs=("pi-heif", "heic"),
    ),
    Format(
        "DeltaVision",
        "microscopes.deltavision",
        (".dv", ".r3d"),
        rb".{12}[\0-\7]\0\0[\0-\7].{80}(\xa0\xc0|\xc0\xa0)",
        has_series=True,
        needs=("mrc", "mrc"),
    ),
    Format(
        "MRC",
        "microscopes.mrc",
        (".mrc.gz", ".map.gz", ".mrc", ".mrcs", ".map", ".rec"),
        rb".{13}\0\0.{193}MAP[ \0]",
        may_lack_signature=True,
        needs=("mrcfile", "mrc"),
    ),
)

_WRITTEN = "PNG, JPEG, TIFF, WebP, BMP, PGM, FITS, Zarr or .npy"
NEEDS_EXTRA = "needs Dask and Zarr: pip install 'jaxbid[dask]'"


def has_extra() -> bool:
    return all(map(find_spec, ("dask", "distributed", "zarr")))


def split_extension(path: Path) -> tuple[Path, str | None]:
    """`a.fits[ERR]` is the extension ERR of a.fits, unless a file has that very name."""
    parts = re.fullmatch(r"(.+)\[([^][]+)\]", path.name)
    return (path.with_name(parts[1]), parts[2]) if parts and not os.path.lexists(path) else (path, None)


def file_of(path: Path) -> Path:
    return split_extension(path)[0]


def split_name(path: Path) -> tuple[str, str]:
    """The stem and the extension as spelled, where `.ome.tif` and `.fits.gz` count as one."""
    path = file_of(path)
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


def is_only_read(path: Path) -> bool:
    """Whether the name is that of a format which cannot be written."""
    format = by_name(path)
    return format is not None and not format.dtypes


def is_zarr_name(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def is_zarr_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_folder(path: Path) -> bool:
    """Whether `path` is a folder of files, as opposed to a Zarr store, which counts as one image."""
    return path.is_dir() and not is_zarr_name(path) and not is_zarr_store(path)


def for_output(path: Path) -> Format:
    format = by_name(path)
    if format is None or not format.dtypes:
        raise FileError(f"{path} cannot be written: its extension must be that of {_WRITTEN}.")
    return format


def by_content(head: bytes) -> Format | None:
    return next((format for format in FORMATS if re.match(format.signature, head, re.DOTALL)), None)
