"""Camera raw files, developed by LibRaw through rawpy into linear light with the primaries of sRGB."""

import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import rawpy
import tifffile

from jaxbid.io.codecs.camera import declared_upright
from jaxbid.io.codecs.tiff import exif
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_header
from jaxbid.io.picture import Picture, from_interleaved

_NOTE = "The raw file was developed to 16 bits of linear light, with the camera's white balance."
# The chromaticities x and y, each with a luminance.
_D65 = (0.3127, 0.3290, 1.0)
_SRGB_PRIMARIES = (0.64, 0.33, 1.0, 0.30, 0.60, 1.0, 0.15, 0.06, 1.0)


def read(path: Path) -> Picture:
    library: Any = rawpy
    block = _exif_if_complete(path)
    try:
        with path.open("rb") as stream, library.imread(stream) as raw:
            samples = _developed(raw)
    except library.LibRawFileUnsupportedError:
        raise Refusal("is a damaged camera raw file, or one of a kind that LibRaw does not know") from None
    except library.LibRawError as error:
        cause = error.args[0] if error.args else type(error).__name__
        raise ValueError(cause.decode() if isinstance(cause, bytes) else cause) from error
    is_grey = samples.shape[-1] == 1
    profile = imagecodecs.cms_profile(
        "gray" if is_grey else "rgb", whitepoint=_D65, primaries=_SRGB_PRIMARIES, gamma=1.0
    )
    return declared_upright(
        from_interleaved(
            samples[..., 0] if is_grey else samples,
            encoding="linear",
            icc_profile=profile,
            exif=block,
            native={"maker's own metadata" if block else "camera settings": None},
            notes=(_NOTE,),
        )
    )


def _developed(raw: Any) -> Any:
    check_header((raw.sizes.height, raw.sizes.width, 3), np.dtype(np.uint16))
    # No curve and no brightening, so that white is where the sensor saturates.
    return raw.postprocess(
        gamma=(1, 1), no_auto_bright=True, adjust_maximum_thr=0.0, output_bps=16, use_camera_wb=True
    )


def _exif_if_complete(path: Path) -> bytes | None:
    """Of a file that is a TIFF inside. LibRaw fills in what a cut-off one lacks."""
    with suppress(tifffile.TiffFileError, struct.error), tifffile.TiffFile(path) as file:
        first = file.pages.first
        for page in (first, *(first.pages or ())):
            check_header((page.shape[0] or 1, *page.shape[1:]) if page.shape else (1,), np.dtype(np.uint16))
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
            if (
                min(page.dataoffsets, default=0) > file.filehandle.size
                or max(ends, default=0) > 1.01 * file.filehandle.size
            ):
                raise Refusal("is a truncated camera raw file")
        return exif.extract(file, first)
    return None
