"""From an image of a FITS file to a picture."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from jaxbid.io.annotations import Real
from jaxbid.io.codecs import keywords
from jaxbid.io.codecs.fits import companions
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_header, check_length, check_series
from jaxbid.io.picture import Picture
from jaxbid.io.recognising import is_gzipped
from jaxbid.io.spelling import option

_RAW_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_CHANNEL_TYPES = ("WAVE", "AWAV", "FREQ", "VRAD", "VELO", "VOPT", "ENER", "STOKES", "LAMBDA", "RGB")


class _Origin(NamedTuple):
    """Where the image lay in its file, whose other extensions are copied to the output."""

    path: Path
    position: int
    header: Any
    primary: Any


class Scaling(NamedTuple):
    dtype: np.dtype
    scale: float
    zero: float


def read(path: Path, series: int | str | None) -> Picture:
    """`series` counts the images, or is what stood in brackets: `ERR`, `SCI,2` or an HDU's number."""
    with fits.open(path, memmap=False, do_not_scale_image_data=True) as file:
        units: list[Any] = list(file)
        images = [unit for unit in units if unit.is_image and unit.shape]
        if not images:
            raise Refusal("has no image, only headers or tables, or is truncated")
        unit = _named(series, units, images) if isinstance(series, str) else _counted(series, images)
        picture, beside = _picture(path, unit, units), companions.of(unit, images)
        if isinstance(series, str):
            picture = _with_meaning(picture, unit, units[0])
        planes = tuple(_with_meaning(_picture(path, each, units), each, units[0]) for each in beside)

    notes = ()
    if len(images) > 1 and series is None:
        chosen = f"series {images.index(unit)} ({unit.name or 'unnamed'})"
        count = f"Of the file's {len(images)} images"
        notes = (f"{count} only {chosen} is restored; {option('series')} picks another.",)
    return replace(picture, companions=planes, notes=notes)


def _counted(series: int | None, images: Sequence[Any]) -> Any:
    check_series(series, len(images))
    if series is not None:
        return images[series]
    return min(images, key=lambda unit: (unit.name != "SCI", companions.meaning(unit) is not None))


def _named(text: str, units: Sequence[Any], images: Sequence[Any]) -> Any:
    name, _, version = (part.strip().upper() for part in text.partition(","))
    for unit in images:
        if name in (unit.name.upper(), str(units.index(unit))) and version in ("", str(unit.ver)):
            return unit
    names = ", ".join(dict.fromkeys(unit.name or str(units.index(unit)) for unit in images))
    raise Refusal(f"has no image [{text}], only {names}")


def _picture(path: Path, unit: Any, units: Sequence[Any]) -> Picture:
    header = _printable(unit.header)
    check_header(unit.shape, np.dtype(_RAW_TYPES[header["BITPIX"]]))
    if not isinstance(unit, fits.CompImageHDU) and not is_gzipped(path):
        check_length(path.stat().st_size, unit.fileinfo()["datLoc"] + unit.size)
    pixels, scaling = _physical_values(np.asarray(unit.data), header)
    native: dict[str, Any] = {
        "FITS header": _Origin(path, units.index(unit), header, _printable(units[0].header))
    }
    if scaling:
        native["integer scaling"] = scaling
    axes = "".join(_axis_letter(header, number) for number in range(pixels.ndim, 0, -1))
    # Programs leave the keyword in place when they make three colours of a mosaic.
    may_be_mosaic = pixels.ndim == 2 or (pixels.ndim == 3 and len(pixels) != 3)
    inherited = {key: units[0].header.get(key) for key in (*keywords.BAYER_KEYS, "ROWORDER")}
    inherited |= {key: header[key] for key in inherited if key in header}
    return Picture(
        pixels,
        axes,
        colour_filter=keywords.colour_filter(inherited, pixels.shape[-2]) if may_be_mosaic else (),
        encoding="linear",
        spacing=keywords.spacing(header),
        unit="arcsec",
        native=native,
    )


def _with_meaning(picture: Picture, unit: Any, primary: Any) -> Picture:
    pixels, meaning = picture.pixels, companions.meaning(unit)
    if meaning == "flags" and pixels.dtype.kind in "iu" and (bits := companions.bad_bits(unit, primary)):
        pixels = pixels.astype(np.int64) & bits
    return replace(picture, pixels=pixels, name=f"the {unit.name} extension", meaning=meaning)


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
) -> tuple[Real[np.ndarray, "..."], Scaling | None]:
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
    return np.where(blank, np.nan, raw * np.float64(scale) + zero), Scaling(raw.dtype, scale, zero)


def _axis_letter(header: Any, number: int) -> str:
    if number <= 2:
        return "XY"[number - 1]
    kind = str(header.get(f"CTYPE{number}", "")).upper()
    if kind.startswith(_CHANNEL_TYPES):
        return "C"
    return "T" if kind.startswith(("TIME", "UTC", "MJD")) else "Z" if kind == "Z" else "Q"
