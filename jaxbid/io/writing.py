"""Write a result like its source, converted as far as the chosen format needs."""

import io
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxbid.io import formats
from jaxbid.io.annotations import Real
from jaxbid.io.errors import translated
from jaxbid.io.holding import check_storable, lost_metadata, lost_note, with_held_metadata
from jaxbid.io.picture import Picture
from jaxbid.io.samples import round_and_clip, to_stored


def write_image(
    stream: BinaryIO, path: Path, source: Picture, values: Real[np.ndarray, "..."], *, as_float: bool = False
) -> list[str]:
    """Write `values`, with the type and metadata of `source`, in the format that `path` names.

    Returns a sentence for each thing that was clipped, converted or left out.
    """
    format = check_storable(path, source, as_float=as_float)
    with translated(path, "cannot be written"):
        notes = []
        if source.format == formats.RAW.name and format.dtypes == ("uint8",):
            source, values = replace(source, icc_profile=None), _for_display(values)
            notes.append("8 bits are too few for linear light, so the output has the sRGB curve.")
        picture, conversions = to_stored(source, values, format, as_float)
        notes += conversions
        if format.max_side is not None:
            picture = _as_one_plane(picture)
            if picture.colour == "cmyk" and "CMYK" not in format.holds:
                picture = _cmyk_to_rgb(picture)
                notes.append(f"{format.name} cannot hold CMYK, so the colours were converted to RGB.")
            if picture.premultiplied and "alpha" in format.holds:
                picture = _with_straight_alpha(picture)
        lost, picture = lost_metadata(picture, format), with_held_metadata(picture, format)
        if "alpha" not in format.holds:
            picture = replace(picture, alpha=None)
        lost += format.codec().write(stream, picture, formats.split_name(path)[1].lower()) or []
    return notes + lost_note(lost, format)


def _for_display(values: Real[np.ndarray, "*shape"]) -> Real[np.ndarray, "*shape"]:
    """16 bits of linear light under the curve of sRGB."""
    from jaxbid.measure.tone import ToneCurve

    return 65535 * ToneCurve("srgb").from_light(np.maximum(values / np.float32(65535), 0))


def _as_one_plane(picture: Picture) -> Picture:
    """Axes in the order YX or YXS, without those of length one."""

    def arranged(array: Real[np.ndarray, "..."], axes: str, wanted: str) -> Real[np.ndarray, "..."]:
        moved = np.moveaxis(array, [axes.index(axis) for axis in wanted], range(len(wanted)))
        return moved.reshape(moved.shape[: len(wanted)])

    wanted = "YX" if picture.colour == "grey" else "YXS"
    alpha = None if picture.alpha is None else arranged(picture.alpha, picture.axes.replace("S", ""), "YX")
    return replace(picture, pixels=arranged(picture.pixels, picture.axes, wanted), alpha=alpha, axes=wanted)


def _cmyk_to_rgb(picture: Picture) -> Picture:
    from PIL import Image, ImageCms

    white, dtype = picture.white or 1, picture.pixels.dtype
    ink = picture.pixels / np.float32(white)
    if picture.icc_profile:
        inks = Image.frombytes("CMYK", ink.shape[1::-1], np.rint(ink * 255).astype(np.uint8).tobytes())
        profile = ImageCms.ImageCmsProfile(io.BytesIO(picture.icc_profile))
        converted = ImageCms.profileToProfile(inks, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")
        light = np.asarray(converted) / np.float32(255)
    else:
        light = (1 - ink[..., :3]) * (1 - ink[..., 3:])
    return replace(
        picture, pixels=round_and_clip(light * white, dtype, white), colour="rgb", icc_profile=None
    )


def _with_straight_alpha(picture: Picture) -> Picture:
    if picture.alpha is None or picture.white is None:
        return picture
    opacity = np.maximum(picture.alpha, 1) / picture.white
    straight = picture.pixels / (opacity[..., None] if "S" in picture.axes else opacity)
    pixels = round_and_clip(straight, picture.pixels.dtype, picture.white)
    return replace(picture, pixels=pixels, premultiplied=False)
