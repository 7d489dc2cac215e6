"""HEIC, through pi-heif, which applies the file's own rotation and cropping."""

from pathlib import Path

import numpy as np
import pi_heif

from jaxbid.io.codecs import photo
from jaxbid.io.codecs.cameras import heif
from jaxbid.io.codecs.orientation import declared_upright
from jaxbid.io.limits import check_header, check_series
from jaxbid.io.notes import left_out_notes, series_notes
from jaxbid.io.picture import Picture, from_interleaved


def read(path: Path, series: int | None) -> Picture:
    extras = heif.extras(heif.description(path))
    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    check_series(series, len(file))
    image = sorted(file, key=lambda each: not each.info["primary"])[series or 0]
    info, (width, height) = image.info, image.size
    check_header((height, width, 3), np.dtype(np.uint8 if info["bit_depth"] <= 8 else np.uint16))
    extras += ["IPTC block"] * any(block["type"] == "iptc" for block in info["metadata"])
    exif = info["exif"] or b""
    # The TIFF structure follows a prefix of any length.
    start = min((at for mark in (b"II*\0", b"MM\0*") if (at := exif.find(mark)) >= 0), default=len(exif))
    picture = from_interleaved(
        heif.at_full_scale(np.array(image), info["bit_depth"]),
        premultiplied=image.premultiplied_alpha,
        notes=series_notes(series, len(file)) + left_out_notes(extras),
        **{"encoding": "display"} | photo.common_metadata(info | {"exif": exif[start:]}),
    )
    if codes := info.get("nclx_profile"):
        picture = heif.with_coded_colours(
            picture, codes["color_primaries"], codes["transfer_characteristics"]
        )
    return declared_upright(picture)
