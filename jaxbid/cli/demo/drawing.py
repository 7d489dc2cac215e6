"""The demo's figure. Pillow draws it, so that it needs no extra."""

import base64
from collections.abc import Mapping
from io import BytesIO
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from jaxbid.io.annotations import Float

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".pdf": "PDF", ".svg": "SVG"}
_ZOOM = 2
# In pixels of the figure.
_GAP, _CAPTION, _FONT = 12, 36, 20


def draw(
    pictures: Mapping[str, Float[np.ndarray, "y x 3"]], psfs: Mapping[str, Float[np.ndarray, "_ _"]]
) -> Image.Image:
    """The pictures in a row and then the PSFs in a column, each under its caption."""
    height, width = (_ZOOM * side for side in next(iter(pictures.values())).shape[:2])
    cell = (height + _CAPTION) // len(psfs) - _CAPTION
    size = (len(pictures) * (width + _GAP) + cell + 2 * _GAP, _CAPTION + height + _GAP)
    figure, font = Image.new("RGB", size, "white"), ImageFont.load_default(_FONT)

    def place(caption: str, panel: Image.Image, column: int, top: int) -> None:
        left = _GAP + column * (width + _GAP)
        ImageDraw.Draw(figure).text((left, top + (_CAPTION - _FONT) // 2), caption, "black", font)
        figure.paste(panel, (left, top + _CAPTION))

    for column, (caption, values) in enumerate(pictures.items()):
        place(caption, _as_image(values).resize((width, height), Image.Resampling.BICUBIC), column, 0)
    for row, (caption, psf) in enumerate(psfs.items()):
        panel = _as_image(psf / psf.max()).resize((cell, cell), Image.Resampling.NEAREST)
        place(caption, panel, len(pictures), row * (cell + _CAPTION))
    return figure


def write(stream: BinaryIO, figure: Image.Image, suffix: str) -> None:
    if (format := FORMATS[suffix]) != "SVG":
        figure.save(stream, format, quality=92)
        return
    figure.save(encoded := BytesIO(), "PNG")
    size = f'width="{figure.width}" height="{figure.height}"'
    image = f'<image {size} href="data:image/png;base64,{base64.b64encode(encoded.getvalue()).decode()}"/>'
    stream.write(f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{image}</svg>'.encode())


def _as_image(values: Float[np.ndarray, "y x *rgb"]) -> Image.Image:
    return Image.fromarray(np.rint(255 * np.clip(values, 0, 1)).astype(np.uint8))
