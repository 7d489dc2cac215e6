"""The file formats: what each can hold, which functions read and write it, and how a file is recognised."""

import gzip
import os
import pkgutil
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

from jaxbid.io.errors import FileError, Refusal, check_series, translated
from jaxbid.io.picture import Picture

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
    # As "module:function" under `jaxbid.io.codecs`, which is imported late as some libraries load slowly.
    reader: str
    suffixes: tuple[str, ...]
    signature: bytes
    # Empty for a format that is only read.
    dtypes: tuple[str, ...] = ()
    holds: frozenset[str] = frozenset()
    # None for formats that take any array; the others take one grey or colour picture.
    max_side: int | None = None
    has_series: bool = False
    may_lack_signature: bool = False
    may_stay_on_disk: bool = False
    writer: str = ""
    # The package that it needs, and the extra that installs it.
    needs: tuple[str, str] | None = None

    @property
    def with_article(self) -> str:
        return f"{'an' if self.name in ('AVIF', 'MRC', 'ND2', 'XISF') else 'a'} {self.name}"

    def check_installed(self) -> None:
        if self.needs and not find_spec(self.needs[0].replace("-", "_")):
            package, extra = self.needs
            raise Refusal(f"is {self.name}, which needs {package}: pip install 'jaxbid[{extra}]'")

    def read(self, path: Path, series: int | str | None) -> Picture:
        self.check_installed()
        reader = pkgutil.resolve_name(f"jaxbid.io.codecs.{self.reader}")
        if self.has_series:
            return reader(path, series)
        check_series(int(series or 0), 1)
        return reader(path)

    def write(self, stream: BinaryIO, picture: Picture, suffix: str) -> list[str]:
        """Returns the names of the metadata that was left out."""
        return pkgutil.resolve_name(f"jaxbid.io.codecs.{self.writer}")(stream, picture, suffix) or []


NOT_IN_OME_TIFF = ("float16", "int64", "uint64")
TIFF = Format(
    "TIFF",
    "tiff_reader:read",
    (".ome.tiff", ".ome.tif", ".tif", ".tiff", ".btf"),
    rb"II[*+]\x00|MM\x00[*+]",
    _NUMBERS,
    _CAMERA | _CALIBRATION | {"alpha", "CMYK", "resolution", "optics", "no-data value"},
    has_series=True,
    writer="tiff_writer:write",
)
RAW = Format(
    "camera raw",
    "raw:read",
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
        "png:read",
        (".png",),
        rb"\x89PNG\r\n\x1a\n",
        ("uint8", "uint16"),
        _CAMERA | {"alpha", "resolution", "colour space tags"},
        max_side=2**31 - 1,
        writer="png:write",
    ),
    Format(
        "JPEG",
        "photo:read",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        ("uint8",),
        _CAMERA | {"CMYK", "resolution"},
        max_side=65500,
        writer="photo:write",
    ),
    RAW,
    TIFF,
    Format(
        "WebP",
        "photo:read",
        (".webp",),
        rb"RIFF....WEBP",
        ("uint8",),
        _CAMERA | {"alpha"},
        max_side=16383,
        writer="photo:write",
    ),
    Format(
        "BMP",
        "photo:read",
        (".bmp",),
        rb"BM.{13}\x00{3}",
        ("uint8",),
        frozenset({"resolution"}),
        max_side=2**31 - 1,
        writer="photo:write",
    ),
    Format(
        "PGM",
        "uncompressed:read_netpbm",
        (".pgm", ".ppm", ".pnm"),
        rb"P[2356][\s#]",
        ("uint8", "uint16"),
        max_side=2**31 - 1,
        writer="uncompressed:write_netpbm",
    ),
    Format(
        "FITS",
        "fits:read",
        tuple(name + packed for packed in (".gz", ".fz", "") for name in (".fits", ".fit", ".fts")),
        rb"SIMPLE  =",
        (*_INTEGERS, "float32", "float64"),
        frozenset({"FITS keywords"}),
        has_series=True,
        needs=("astropy", "fits"),
        writer="fits:write",
    ),
    Format(
        "NumPy", "uncompressed:read_npy", (".npy",), rb"\x93NUMPY", _NUMBERS, writer="uncompressed:write_npy"
    ),
    # A folder, which no first bytes identify.
    Format("Zarr", "zarr:read", (".ome.zarr", ".zarr"), rb"(?!)", _NUMBERS, _CALIBRATION),
    Format("CZI", "czi:read", (".czi",), rb"ZISRAWFILE", has_series=True, needs=("czifile", "czi")),
    Format(
        "ND2",
        "nd2:read",
        (".nd2",),
        rb"\xda\xce\xbe\n",
        has_series=True,
        may_lack_signature=True,
        needs=("nd2", "nd2"),
    ),
    Format("LIF", "lif:read", (".lif",), rb"p\0\0\0.{4}\*", has_series=True, needs=("liffile", "lif")),
    Format("XISF", "xisf:read", (".xisf",), rb"XISF0100", has_series=True),
    Format(
        "SER",
        "uncompressed:read_ser",
        (".ser",),
        rb"LUCAM-RECORDER",
        may_lack_signature=True,
        may_stay_on_disk=True,
    ),
    Format("AVIF", "heif:read_avif", (".avif",), rb"....ftyp(....){0,8}avi[fs]"),
    Format(
        "HEIC",
        "heif:read_heic",
        (".heic", ".heif", ".hif"),
        rb"....ftyp(hei|hev|mif|msf)",
        has_series=True,
        needs=("pi-heif", "heic"),
    ),
    Format(
        "DeltaVision",
        "mrc:read_deltavision",
        (".dv", ".r3d"),
        rb".{12}[\0-\7]\0\0[\0-\7].{80}(\xa0\xc0|\xc0\xa0)",
        has_series=True,
        needs=("mrc", "mrc"),
        may_stay_on_disk=True,
    ),
    Format(
        "MRC",
        "mrc:read_mrc",
        (".mrc.gz", ".map.gz", ".mrc", ".mrcs", ".map", ".rec"),
        rb".{13}\0\0.{193}MAP[ \0]",
        may_lack_signature=True,
        needs=("mrcfile", "mrc"),
        may_stay_on_disk=True,
    ),
)
# Not among the `FORMATS`: only its name tells it from other text, and a folder's notes are no images.
TABLE = Format(
    "table",
    "spectrum:read",
    (".csv", ".tsv", ".txt"),
    rb"(?!)",
    ("float32", "float64"),
    has_series=True,
    writer="spectrum:write",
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


def is_table_name(path: Path) -> bool:
    return path.suffix.lower() in TABLE.suffixes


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
    format = TABLE if is_table_name(path) else by_name(path)
    if format is None or not format.dtypes:
        raise FileError(f"{path} cannot be written: its extension must be that of {_WRITTEN}.")
    return format


def by_content(head: bytes) -> Format | None:
    return next((format for format in FORMATS if re.match(format.signature, head, re.DOTALL)), None)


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
    path = file_of(path)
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
    head, named = read_head(path), by_name(path)
    format = _inside_gzip(path) if head.startswith(_GZIP) else by_content(head)
    if format is TIFF and (named is RAW or _holds_sensor_data(path)):
        return RAW
    if format is not None:
        return format
    if is_table_name(path):
        return TABLE
    content = next((name for start, name in _LOOKALIKES.items() if re.match(start, head, re.DOTALL)), None)
    if named and named.may_lack_signature and content is None:
        return named
    expected = f"{named.with_article} image" if named else "an image in a format that can be read"
    raise FileError(f"{path} is {content}, not {expected}." if content else f"{path} is not {expected}.")


def _inside_gzip(path: Path) -> Format | None:
    with translated(path, "is a truncated or damaged gzip archive"), gzip.open(path) as stream:
        format = by_content(stream.read(_HEAD_BYTES))
    return format if format and any(suffix.endswith(".gz") for suffix in format.suffixes) else None


def _holds_sensor_data(path: Path) -> bool:
    from jaxbid.io.codecs.tiff_reader import holds_sensor_data

    with translated(path, "is a truncated or damaged TIFF file"):
        return holds_sensor_data(path)


def ome_zarr_axes(axes: str) -> str:
    """OME-Zarr has no letter for colours, and none for an unexplained axis."""
    return axes.replace("S", "C").replace("Q", "T" if "Z" in axes else "Z")
