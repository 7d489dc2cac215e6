"""From a picture to a FITS file with the input's header and other extensions."""

import gzip
import io
import re
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from jaxbid.io.annotations import Integer, Real
from jaxbid.io.codecs import keywords
from jaxbid.io.codecs.fits.reader import Scaling
from jaxbid.io.picture import Picture
from jaxbid.io.samples import round_and_clip

# These describe the stored numbers, which change.
_STALE_KEYS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


def write(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    origin, scaling = picture.native.get("FITS header"), picture.native.get("integer scaling")
    header = origin.header.copy() if origin else _header(picture.native.get(keywords.KEY, ()))
    # Colours that were a mosaic must not be taken for one again.
    for key in _STALE_KEYS + (keywords.BAYER_KEYS if "S" in picture.axes else ()):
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


def _header(cards: list[tuple[str, Any, str]] | tuple[()]) -> Any:
    """From the keywords that another format carried."""
    header = fits.Header()
    for name, value, comment in cards:
        comment = re.sub(r"[^ -~]", "?", comment)
        value = re.sub(r"[^ -~]", "?", value) if isinstance(value, str) else value
        with suppress(ValueError):  # No card can hold it.
            header.append(
                (name, value or comment) if name in ("HISTORY", "COMMENT") else (name, value, comment)
            )
    header.strip()
    return header


def _scaled_integers(
    values: Real[np.ndarray, "..."], scaling: Scaling
) -> tuple[Integer[np.ndarray, "..."], Scaling]:
    """The input's scaling, stretched if need be: sharpened peaks outgrow the range it was chosen for."""
    dtype, scale, zero = scaling
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    least, most = float(values.min()), float(values.max())
    if any(not low - 0.5 <= (value - zero) / scale <= high + 0.5 for value in (least, most)):
        scale = max(abs(scale), (most - least) / (high - low))
        zero = least - low * scale
    return round_and_clip((values - zero) / scale, dtype, high), Scaling(dtype, scale, zero)
