"""FITS, through astropy. Rows stay in the file's order, so the WCS stays valid."""

import gzip
import io
import math
import re
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxbid.io.annotations import Integer, Real
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_header, check_length
from jaxbid.io.picture import Picture
from jaxbid.io.samples import round_and_clip
from jaxbid.io.spelling import option

try:
    from astropy.io import fits
except ImportError:
    raise Refusal("is FITS, which needs astropy: pip install astropy") from None

_RAW_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_CHANNEL_TYPES = ("WAVE", "AWAV", "FREQ", "VRAD", "VELO", "VOPT", "ENER", "STOKES", "LAMBDA", "RGB")
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}
# These describe the stored numbers, which change.
_STALE_KEYS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


class _Origin(NamedTuple):
    """Where the image lay in its file, whose other extensions are copied to the output."""

    path: Path
    position: int
    header: Any


class _Scaling(NamedTuple):
    dtype: np.dtype
    scale: float
    zero: float


def read(path: Path, series: int | None) -> Picture:
    with fits.open(path, memmap=False, do_not_scale_image_data=True) as units:
        images = [index for index, unit in enumerate(units) if unit.is_image and unit.shape]
        if not images:
            raise Refusal("has no image, only headers or tables, or is truncated")
        if series is not None and series >= len(images):
            raise Refusal(f"has {len(images)} image(s), counted from 0, so there is no series {series}")
        science = next(
            (index for index, each in enumerate(units) if index in images and each.name == "SCI"), images[0]
        )
        index = science if series is None else images[series]
        unit: Any = units[index]
        header = _printable(unit.header)
        check_header(unit.shape, np.dtype(_RAW_TYPES[header["BITPIX"]]))
        if not isinstance(unit, fits.CompImageHDU) and path.suffix.lower() != ".gz":
            check_length(path.stat().st_size, unit.fileinfo()["datLoc"] + unit.size)
        pixels, scaling = _physical_values(np.asarray(unit.data), header)

    notes = []
    if len(images) > 1 and series is None:
        chosen = f"series {images.index(index)} ({unit.name or 'unnamed'})"
        notes.append(
            f"Of the file's {len(images)} images only {chosen} was read; {option('series')} picks another."
        )
    native: dict[str, Any] = {"FITS header": _Origin(path, index, header)}
    if scaling:
        native["integer scaling"] = scaling
    axes = "".join(_axis_letter(header, number) for number in range(pixels.ndim, 0, -1))
    return Picture(
        pixels,
        axes,
        encoding="linear",
        spacing=_spacing(header),
        unit="arcsec",
        native=native,
        notes=tuple(notes),
    )


def _printable(header: Any) -> Any:
    """A copy without control characters, which the standard forbids and astropy will not write."""
    images = []
    for card in header.cards:
        try:
            images.append(re.sub(r"[^ -~]", "?", card.image))
        except (ValueError, fits.VerifyError):
            continue  # Beyond astropy's repair.
    return fits.Header.fromstring("".join(images))


def _physical_values(
    raw: Real[np.ndarray, "..."], header: Any
) -> tuple[Real[np.ndarray, "..."], _Scaling | None]:
    raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    if raw.dtype.kind == "f":
        return (raw if (scale, zero) == (1, 0) else raw * scale + zero), None
    blank = raw == header["BLANK"] if isinstance(header.get("BLANK"), int) else np.False_
    if scale == 1 and not blank.any():
        if zero == 0:
            return raw, None
        # FITS stores the other signedness as an offset by half the range, which flips the top bit.
        size = raw.dtype.itemsize
        if zero == (-128 if size == 1 else 2 ** (8 * size - 1)):
            flipped = raw.view(f"u{size}") ^ np.dtype(f"u{size}").type(2 ** (8 * size - 1))
            return (flipped.view(np.int8) if size == 1 else flipped), None
    return np.where(blank, np.nan, raw * np.float64(scale) + zero), _Scaling(raw.dtype, scale, zero)


def _axis_letter(header: Any, number: int) -> str:
    if number <= 2:
        return "XY"[number - 1]
    kind = str(header.get(f"CTYPE{number}", "")).upper()
    if kind.startswith(_CHANNEL_TYPES):
        return "C"
    return "T" if kind.startswith(("TIME", "UTC", "MJD")) else "Z" if kind == "Z" else "Q"


def _spacing(header: Any) -> dict[str, float]:
    """The pixel's size on the sky in arcseconds, from the WCS or else the customary keyword."""

    def number(key: str, default: float = 0.0) -> float:
        value = header.get(key)
        return float(value) if isinstance(value, int | float) else default

    spacing = {}
    for n, axis in ((1, "X"), (2, "Y")):
        step = math.hypot(number(f"CD1_{n}"), number(f"CD2_{n}")) or math.hypot(
            *(number(f"CDELT{row}") * number(f"PC{row}_{n}", float(row == n)) for row in (1, 2))
        )
        celestial = "-" in str(header.get(f"CTYPE{n}", ""))
        unit = str(header.get(f"CUNIT{n}", "deg" if celestial else "")).lower()
        if size := step * _ARCSECONDS.get(unit, 0) or number("PIXSCALE") or number("PIXELSCL"):
            spacing[axis] = size
    return spacing


def write(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    origin, scaling = picture.native.get("FITS header"), picture.native.get("integer scaling")
    header = origin.header.copy() if origin else fits.Header()
    for key in _STALE_KEYS:
        header.remove(key, ignore_missing=True, remove_all=True)
    if not origin and picture.unit == "arcsec" and "X" in picture.spacing:
        header["PIXSCALE"] = picture.spacing["X"], "arcseconds per pixel"
    header.add_history("Deconvolved with jaxbid")
    pixels = (
        np.moveaxis(picture.pixels, picture.axes.index("S"), 0) if "S" in picture.axes else picture.pixels
    )
    if "S" in picture.axes and pixels.ndim == 3:
        header["CTYPE3"] = "RGB"
    if scaling:
        pixels, scaling = _scaled_integers(pixels, scaling)

    position = origin.position if origin else 0
    if suffix.endswith(".fz"):
        # The default would quantise floating-point values.
        unit = fits.CompImageHDU(pixels, header, compression_type="GZIP_2", quantize_level=0)
    else:
        unit = (fits.ImageHDU if position else fits.PrimaryHDU)(pixels, header)
    if scaling:
        unit.header["BSCALE"], unit.header["BZERO"] = scaling.scale, scaling.zero

    # In memory, because astropy closes some streams and reports a full disk without its cause.
    buffer = io.BytesIO()
    with fits.open(origin.path, do_not_scale_image_data=True) if origin else fits.HDUList() as source:
        units = [*source[:position], unit, *source[position + 1 :]]
        if not isinstance(units[0], fits.PrimaryHDU):
            units.insert(0, fits.PrimaryHDU())
        fits.HDUList(units).writeto(buffer, output_verify="silentfix+ignore")
    stream.write(gzip.compress(buffer.getbuffer(), 3) if suffix.endswith(".gz") else buffer.getbuffer())


def _scaled_integers(
    values: Real[np.ndarray, "..."], scaling: _Scaling
) -> tuple[Integer[np.ndarray, "..."], _Scaling]:
    """The input's scaling, stretched if need be: sharpened peaks outgrow the range it was chosen for."""
    dtype, scale, zero = scaling
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    least, most = float(values.min()), float(values.max())
    if any(not low - 0.5 <= (value - zero) / scale <= high + 0.5 for value in (least, most)):
        scale = max(abs(scale), (most - least) / (high - low))
        zero = least - low * scale
    return round_and_clip((values - zero) / scale, dtype, high), _Scaling(dtype, scale, zero)
