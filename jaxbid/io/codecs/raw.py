"""Camera raw files, developed by LibRaw through rawpy into linear light with the primaries of sRGB."""

import re
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import rawpy
import tifffile

from jaxbid.io import formats
from jaxbid.io.codecs.camera import declared_upright
from jaxbid.io.codecs.tiff_metadata import read_exif
from jaxbid.io.errors import Refusal, check_header, check_length
from jaxbid.io.formats import read_head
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
            native={"sensor calibration" if block else "camera settings": None},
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
    """Of a file that is a TIFF inside. LibRaw would write of a cut-off one to the terminal."""
    if not re.match(formats.TIFF.signature, read_head(path)):
        return None
    try:
        with tifffile.TiffFile(path) as file:
            pages = [file.pages.first, *(file.pages.first.pages or ())]
            shapes = [page.shape for page in pages if page.size and page.shape]
            spans = [
                span for page in pages for span in zip(page.dataoffsets, page.databytecounts, strict=False)
            ]
            block = read_exif(file, file.pages.first)
    except Exception:  # Makers bend the format, and LibRaw knows how.
        return None
    for shape in shapes:
        check_header(shape, np.dtype(np.uint16))
    # Some state a little more than they store.
    check_length(
        path.stat().st_size, max((start + count - count // 100 for start, count in spans), default=0)
    )
    return block
