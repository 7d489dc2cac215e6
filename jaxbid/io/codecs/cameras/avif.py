"""AVIF. Pillow reads its metadata, and imagecodecs its samples, which Pillow would cut to 8 bits."""

import re
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from jaxbid.io.codecs import photo
from jaxbid.io.codecs.cameras import heif
from jaxbid.io.codecs.curves import with_coded_curve
from jaxbid.io.codecs.orientation import upright
from jaxbid.io.limits import check_header
from jaxbid.io.notes import left_out_notes
from jaxbid.io.picture import Picture, from_interleaved

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20


def read(path: Path) -> Picture:
    description = heif.description(path)
    with path.open("rb") as stream:
        image = AvifImageFile(stream)
    check_header((image.height, image.width, len(image.getbands())), np.dtype(np.uint16))
    content = path.read_bytes()
    samples = imagecodecs.avif_decode(content, index=0)
    depths = [flags[0] for flags in re.findall(rb"av1C\x81.(.)", description or content, re.DOTALL)]
    is_twelve = any(flags & _HIGH_DEPTH and flags & _TWELVE_BITS for flags in depths)
    extras = heif.extras(description) + ["further frames"] * (image.n_frames > 1)
    picture = from_interleaved(
        heif.at_full_scale(samples, 8 if samples.dtype == np.uint8 else 12 if is_twelve else 10),
        notes=left_out_notes(extras),
        **{"encoding": "display"} | photo.common_metadata(image.info),
    )
    # The picture's own colours are listed before those of a gain map's rendition.
    coded = None if picture.icc_profile else re.search(rb"colrnclx..\0(.)", description, re.DOTALL)
    # Pillow has put the file's rotation into its EXIF.
    return upright(with_coded_curve(picture, coded[1][0] if coded else None) or picture)
