"""FITS, through astropy. Rows stay in the file's order, so the WCS stays valid.

The extensions that give an image's errors, weights and flags are known by their customary names. A result
is written with the input's header and other extensions.
"""

import gzip
import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits
from jaxtyping import Float, Integer, Real

from jaxbid.io import provenance
from jaxbid.io.calibration import positive
from jaxbid.io.codecs import keywords
from jaxbid.io.errors import Refusal, check_header, check_length, check_series
from jaxbid.io.formats import is_gzipped
from jaxbid.io.picture import Meaning, Picture
from jaxbid.io.samples import round_and_clip
from jaxbid.io.spelling import option

_RAW_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_CHANNEL_TYPES = ("WAVE", "AWAV", "FREQ", "VRAD", "VELO", "VOPT", "ENER", "STOKES", "LAMBDA", "RGB")

# Where a file has several that tell of the noise, the earliest here is used.
_NAMES: dict[Meaning, tuple[str, ...]] = {
    "std": ("ERR", "ERRS", "ERROR", "ERRORS", "SIGMA", "RMS", "STDDEV", "UNC", "UNCERT", "UNCERTAINTY"),
    "variance": ("VAR", "VARIANCE", "STAT"),
    "weight": ("IVAR", "INVVAR", "IVM", "WHT", "WGT", "WEIGHT", "WEIGHTS"),
    "flags": ("DQ", "FLAG", "FLAGS", "QUAL", "QUALITY", "BPM"),
    "mask": ("MASK", "MSK"),
}
# Astropy calls all three UNCERT.
_UNCERTAINTIES: dict[str, Meaning] = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}
# The Rubin pipelines name their bits in the header, and set others on every source that they detect.
_BAD_PLANES = ("BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN")
# Elsewhere a named bit marks a defect, unless its name or comment is of a source, or of a sound measurement.
_HARMLESS = r"SOURCE|DETECT(ED|ION)|OBJECT|STAR\b|FULLSAMPLE"
_CAUSED_BY_SOURCES = r"GHOST|HALO|SPIKE|SATUR|BLEED|PERSIST|TRAIL|CROSS.?TALK|COSMIC"

# These describe the stored numbers, which change.
_STALE_KEYS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


class _FitsOrigin(NamedTuple):
    """Where the image lay in its file, whose other extensions are copied to the output."""

    path: Path
    position: int
    header: Any
    primary: Any


class _Scaling(NamedTuple):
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
        picture, beside = _picture(path, unit, units), _companions(unit, images)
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
    return min(images, key=lambda unit: (unit.name != "SCI", _meaning(unit) is not None))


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
        "FITS header": _FitsOrigin(path, units.index(unit), header, _printable(units[0].header))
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
    pixels, meaning = picture.pixels, _meaning(unit)
    if meaning == "flags" and pixels.dtype.kind in "iu" and (bits := _bad_bits(unit, primary)):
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


def _meaning(unit: Any) -> Meaning | None:
    """`CHIP1.ERR` and `SCI_ERR` count as `ERR`."""
    name = re.split(r"[._ -]", unit.name.upper().replace("INV_VAR", "IVAR"))[-1]
    found: Meaning | None = next((meaning for meaning, names in _NAMES.items() if name in names), None)
    if found == "mask" and _named_bits(unit):
        return "flags"
    return found and _UNCERTAINTIES.get(unit.header.get("UTYPE"), found)


def _bad_bits(unit: Any, primary: Any) -> int | None:
    """The flags that make a pixel useless, where some only inform."""
    if "MP_BAD" in unit.header:
        return sum(1 << int(unit.header[key]) for name in _BAD_PLANES if (key := f"MP_{name}") in unit.header)
    # Its pipeline sums up the others in DO_NOT_USE.
    if str(primary.header.get("TELESCOP", "")).upper() == "JWST":
        return 1
    harmless = {
        bit
        for bit, words in _named_bits(unit).items()
        if re.search(_HARMLESS, words) and not re.search(_CAUSED_BY_SOURCES, words)
    }
    return ~sum(1 << bit for bit in harmless) if harmless else None


def _named_bits(unit: Any) -> dict[int, str]:
    """From cards such as `MP_SOURCE = 21`, `BIT01 = 1 / meaning` and `MBIT_1 = 'meaning'`."""
    named = {}
    for key in filter(re.compile(r"MP_.+|[A-Z_]*BIT_?\d+", re.IGNORECASE).fullmatch, unit.header):
        value, number = unit.header[key], re.search(r"BIT_?(\d+)$", key.upper())
        bit = int(number[1]) if number else value
        if isinstance(bit, int) and 0 <= bit < 63:
            # A name says enough, and the comment on a defect may well speak of sources.
            named[bit] = (f"{value} {unit.header.comments[key]}" if number else key).upper()
    return named


def _companions(image: Any, images: Sequence[Any]) -> list[Any]:
    """Those of a file's `images` that belong to `image`: at most one for the noise, and any for flags."""
    if _meaning(image):
        return []
    alike = [unit for unit in images if unit.shape == image.shape]
    if len({unit.ver for unit in alike if not _meaning(unit)}) > 1:
        alike = [unit for unit in alike if unit.ver == image.ver]
    sciences, found = [unit for unit in alike if not _meaning(unit)], {}
    for kind in _NAMES:
        candidates = [unit for unit in alike if _meaning(unit) == kind]
        if len(candidates) == len(sciences):
            found[kind] = candidates[sciences.index(image)]
        elif own := [unit for unit in candidates if _owner(unit, alike, sciences) is image]:
            found[kind] = own[0]
    noise = [found[kind] for kind in ("std", "variance", "weight") if kind in found]
    return noise[:1] + [found[kind] for kind in ("flags", "mask") if kind in found]


def _owner(unit: Any, alike: list[Any], sciences: list[Any]) -> Any:
    """The nearest image before it."""
    return next((each for each in alike[alike.index(unit) :: -1] if each in sciences), sciences[0])


def write(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    origin, scaling = picture.native.get("FITS header"), picture.native.get("integer scaling")
    header = _header(picture)
    # Colours that were a mosaic must not be taken for one again.
    for key in _STALE_KEYS + (keywords.BAYER_KEYS if "S" in picture.axes else ()):
        header.remove(key, ignore_missing=True, remove_all=True)
    for line in provenance.lines(picture) or [provenance.HEADING]:
        header.add_history(provenance.in_ascii(line))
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


def _header(picture: Picture) -> Any:
    """A copy of the input's, or one made from the keywords that another format carried."""
    if origin := picture.native.get("FITS header"):
        return origin.header.copy()
    header = fits.Header()
    for name, value, comment in picture.native.get(keywords.KEY, ()):
        comment = re.sub(r"[^ -~]", "?", comment)
        value = re.sub(r"[^ -~]", "?", value) if isinstance(value, str) else value
        with suppress(ValueError):  # No card can hold it.
            header.append(
                (name, value or comment) if name in ("HISTORY", "COMMENT") else (name, value, comment)
            )
    header.strip()
    if picture.unit == "arcsec" and "X" in picture.spacing:
        header["PIXSCALE"] = picture.spacing["X"], "arcseconds per pixel"
    return header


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


def with_beam(picture: Picture, fwhm: float | Sequence[float]) -> tuple[Picture, float, list[str]]:
    """For a result that was restored to a Gaussian beam, whose `fwhm` is in pixels and ends in Y and X.

    Returns the picture with BMAJ, BMIN and BPA, the factor for its values, and notes. A restoration keeps
    the sum of the values, so those per beam must be multiplied by the ratio of the beams' areas.
    """
    header, origin = _header(picture), picture.native.get("FITS header")
    headers = (origin.primary, header) if origin else (header,)
    stated = {
        key: each[key] for each in headers for key in ("BUNIT", "BMAJ", "BMIN", "CASAMBM") if key in each
    }
    unit = str(stated.get("BUNIT", "")).strip()
    is_per_beam, steps = "beam" in unit.lower(), _sky_steps(header, picture)
    before = _beam_area(stated, header) if is_per_beam else None
    if steps is None or (is_per_beam and not before):
        lacking = "pixel scale" if steps is None else "single beam"
        note = f"The header gives no {lacking}, so its beam was not changed"
        note += f", and the values are in {unit} of the input's beam." if is_per_beam else "."
        return picture, 1.0, [note] * (is_per_beam or "BMAJ" in stated)

    widths = np.broadcast_to(np.atleast_1d(fwhm)[::-1][:2], 2)
    directions, (major, minor), _ = np.linalg.svd(steps * widths)
    # From north through east. A round beam has none.
    angle = (
        0.0 if math.isclose(major, minor) else (math.degrees(math.atan2(*directions[:, 0])) + 90) % 180 - 90
    )
    beam = {"BMAJ": float(major), "BMIN": float(minor), "BPA": angle}
    header.update({key: (value, "[deg] restoring beam") for key, value in beam.items()})
    native = (
        {"FITS header": origin._replace(header=header)}
        if origin
        else {keywords.KEY: [tuple(card) for card in header.cards]}
    )
    factor = float(major * minor / before) if before else 1.0
    note = f"The values are in {unit} of the new beam, so they were multiplied by {factor:.6g}."
    return replace(picture, native={**picture.native, **native}), factor, [note] * is_per_beam


def _sky_steps(header: Any, picture: Picture) -> Float[np.ndarray, "2 2"] | None:
    """The degrees east and north, by row, of a step along X and along Y."""
    from astropy.wcs import WCS

    with suppress(ValueError, MemoryError):  # How wcslib refuses a header.
        if {(sky := WCS(header, naxis=2)).wcs.lng, sky.wcs.lat} == {0, 1}:  # pyright: ignore
            return sky.pixel_scale_matrix[[sky.wcs.lng, sky.wcs.lat]]  # pyright: ignore
    if picture.unit == "arcsec" and {"X", "Y"} <= set(picture.spacing):
        return np.diag([-picture.spacing["X"], picture.spacing["Y"]]) / 3600
    return None


def _beam_area(stated: dict[str, Any], header: Any) -> float | None:
    """BMAJ times BMIN. AIPS has them in its history, and CASA may have a table with a beam for each plane."""
    if stated.get("CASAMBM"):
        return None
    history = re.findall(r"BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)", str(header.get("HISTORY", "")))
    sides = (stated["BMAJ"], stated.get("BMIN", stated["BMAJ"])) if "BMAJ" in stated else None
    major, minor = map(positive, sides or (history or [(0, 0)])[-1])
    return major and minor and major * minor
