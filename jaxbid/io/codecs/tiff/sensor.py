"""Many camera raw files are TIFF files whose first image is only a preview."""

from pathlib import Path
from typing import Any

import tifffile

_MAKE, _CFA_PATTERN, _DNG_VERSION = 271, 33422, 50706
# Colour filter array, and DNG's demosaiced sensor values.
_PHOTOMETRICS = (32803, 34892)
# Those of Kodak, Sony, Epson, Samsung, Nikon, Kodak and Pentax.
_COMPRESSIONS = (262, 32767, 32769, 32770, 32772, 34713, 65000, 65535)
# A raw file has few images, and a stack may have a great many.
_MOST_PAGES = 4


def holds_sensor_data(path: Path) -> bool:
    with tifffile.TiffFile(path) as file:
        if not file.pages or not any(code in file.pages.first.tags for code in (_MAKE, _DNG_VERSION)):
            return bool(file.pages) and any(map(_is_sensor_data, _with_children(file.pages.first)))
        first = file.pages.first
        pages = [each for page in file.pages[:_MOST_PAGES] for each in _with_children(page.aspage())]
        is_preview = first.is_reduced or any(page.size > first.size for page in _with_children(first))
        return any(map(_is_sensor_data, pages)) or bool(is_preview and (first.subifds or first.is_dng))


def _with_children(page: Any) -> list[Any]:
    return [page, *(child.aspage() for child in page.pages or ())]


def _is_sensor_data(page: Any) -> bool:
    is_makers_own = page.compression in _COMPRESSIONS and not page.is_eer
    return page.photometric in _PHOTOMETRICS or is_makers_own or _CFA_PATTERN in page.tags
