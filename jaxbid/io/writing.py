"""Write a result with the type and metadata of its source, whole or piece by piece.

What a format cannot hold at all is refused before the fit. What it can hold only in part is converted or
left out, and a note says so.
"""

import importlib
import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float, Real

from jaxbid.annotations import Shape
from jaxbid.io import formats
from jaxbid.io.atomic import StagedFiles
from jaxbid.io.errors import FileError, describe_shape, translated
from jaxbid.io.formats import NEEDS_EXTRA, Format, has_extra
from jaxbid.io.lazy import OnDisk, chunks_for, in_chunks
from jaxbid.io.picture import Optics, Picture
from jaxbid.io.samples import (
    Rescaled,
    WithNoData,
    clipping,
    clipping_note,
    round_and_clip,
    sample_type,
    to_stored,
    widened,
)
from jaxbid.io.spelling import option, setting


def check_storable(path: Path, source: Picture | None = None, *, as_float: bool = False) -> Format:
    """The format that `path` names, if it can hold a result shaped like `source`."""
    format = formats.for_output(path)
    advice = "use .tif, .fits or .npy"
    if as_float and "float32" not in format.dtypes:
        raise FileError(f"{path} cannot hold floating-point values; {advice}.")
    if format.name == "FITS":
        with translated(path, "cannot be written"):
            format.check_installed()
    if format.name == "Zarr" and not has_extra():
        raise FileError(f"{path} {NEEDS_EXTRA}.")
    if source is not None and format.name == "Zarr" and formats.split_name(path)[1].lower() != ".zarr":
        axes = formats.ome_zarr_axes(source.axes)
        if "Y" not in axes or len(set(axes)) < len(axes):
            raise FileError(
                f"{path} cannot hold the axes {source.axes}; use .zarr, or pass {option('axes')}."
            )
    elif source is not None and formats.split_name(path)[1].lower().startswith(".ome"):
        if "Y" not in source.axes:
            raise FileError(f"{path} cannot hold a 1-D signal; {advice}.")
        if source.pixels.dtype.name in formats.NOT_IN_OME_TIFF and not as_float:
            raise FileError(
                f"{path} cannot hold {source.pixels.dtype} samples; pass {setting('float')}, or {advice}."
            )
    if source is not None and format is formats.TABLE and source.pixels.ndim > 1:
        raise FileError(f"{path} can hold one spectrum, not {describe_shape(source.pixels.shape)}; {advice}.")
    if source is not None and format.max_side is not None:
        shape = describe_shape(source.pixels.shape)
        stacked = any(
            n > 1 and axis not in "YXS" for axis, n in zip(source.axes, source.pixels.shape, strict=True)
        )
        samples = {"grey": 1, "rgb": 3, "cmyk": 4}[source.colour]
        if stacked or "Y" not in source.axes or source.length("S") != samples:
            raise FileError(
                f"{path} can hold one grey or colour picture, not {shape} ({source.axes}); {advice}."
            )
        if max(source.pixels.shape) > format.max_side:
            raise FileError(f"{path} can hold {format.max_side} pixels a side, not {shape}; {advice}.")
    return format


def _with_held_metadata(picture: Picture, format: Format) -> Picture:
    if picture.format == format.name:
        return picture
    return replace(
        picture, native={name: kept for name, kept in picture.native.items() if name in format.holds}
    )


def _lost_note(lost: list[str], format: Format) -> list[str]:
    return [f"The {format.name} output cannot hold the input's {', '.join(lost)}."] if lost else []


def _lost_metadata(picture: Picture, format: Format) -> list[str]:
    present = {
        "alpha": picture.alpha is not None,
        "ICC profile": picture.icc_profile,
        "EXIF": picture.exif,
        "XMP": picture.xmp,
        # Programs write 72 or 96 dots per inch when nobody chose a resolution.
        "resolution": picture.dpi and round(picture.dpi[0]) not in (72, 96),
        "pixel size": picture.spacing,
        "frame interval": picture.interval and "T" in picture.axes,
        "channel names": picture.channel_names,
        "optics": picture.optics != Optics(),
        "no-data value": picture.no_data is not None,
    }
    if picture.format == format.name == "FITS":
        return []
    if format.name == "FITS" and picture.unit == "arcsec":
        del present["pixel size"]
    lost = [name for name, value in present.items() if value and name not in format.holds]
    return (
        lost
        if picture.format == format.name
        else lost + [name for name in picture.native if name not in format.holds]
    )


def write_image(
    stream: BinaryIO,
    path: Path,
    source: Picture,
    values: Real[np.ndarray, "..."],
    *,
    as_float: bool = False,
    keep_light: bool = False,
) -> list[str]:
    """Write `values`, with the type and metadata of `source`, in the format that `path` names.

    Returns a sentence for each thing that was clipped, converted or left out. With `keep_light`, even
    a single clipped value is named.
    """
    format = check_storable(path, source, as_float=as_float)
    with translated(path, "cannot be written"):
        notes = []
        if source.format == formats.RAW.name and format.dtypes == ("uint8",):
            source, values = replace(source, icc_profile=None), _for_display(values)
            notes.append("8 bits are too few for linear light, so the output has the sRGB curve.")
        picture, conversions = to_stored(source, values, format, as_float, keep_light)
        notes += conversions
        if format.max_side is not None:
            picture = _as_one_plane(picture)
            if picture.colour == "cmyk" and "CMYK" not in format.holds:
                picture = _cmyk_to_rgb(picture)
                notes.append(f"{format.name} cannot hold CMYK, so the colours were converted to RGB.")
            if picture.premultiplied and "alpha" in format.holds:
                picture = _with_straight_alpha(picture)
        lost, picture = _lost_metadata(picture, format), _with_held_metadata(picture, format)
        if "alpha" not in format.holds:
            picture = replace(picture, alpha=None)
        lost += format.write(stream, picture, formats.split_name(path)[1].lower())
    return notes + _lost_note(lost, format)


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


def can_stream(path: Path) -> bool:
    """Whether the format that `path` names can be written piece by piece."""
    return formats.for_output(path).name in ("Zarr", "TIFF")


def write_result(
    files: StagedFiles,
    path: Path,
    source: Picture,
    values: Real[Any, "..."],
    *,
    as_float: bool = False,
    keep_light: bool = False,
    beam: float | Sequence[float] | None = None,
) -> list[str]:
    """As `write_image`, for `values` in memory or on disk, and for any format.

    Args:
        keep_light: The values are measurements, so they get any wider type that `sample_type` gives.
        beam: The FWHM, in pixels, of the Gaussian beam that they were restored to. A FITS header then states
            it, and values that are per beam are converted to it.
    """
    format, notes = formats.for_output(path), []
    if beam is not None and "Y" in source.axes and "FITS" in (source.format, format.name):
        with translated(path, "cannot be written"):
            source, factor, notes = _codec("fits").with_beam(source, beam)
        values = values if factor == 1 else Rescaled(values, factor)
    may_widen = keep_light and not as_float and format is not formats.TABLE
    if may_widen and (dtype := sample_type(source, format, values)) is not None:
        held = f"range of {source.white}" if source.maximum else source.pixels.dtype
        notes.append(f"The restored values do not fit the input's {held}, so they are written as {dtype}.")
        source, as_float = (source, True) if dtype.kind == "f" else (widened(source, dtype), False)
    # In a narrower type, the value that stands for no data would set the scale.
    if source.no_data is not None and (as_float or source.pixels.dtype.name in format.dtypes):
        values = WithNoData(values, source, is_rounded=not as_float)
    is_large_picture = isinstance(source.pixels, OnDisk) and "Y" in source.axes
    if formats.is_zarr_name(path) or (can_stream(path) and is_large_picture):
        return notes + _write_in_pieces(files, path, source, values, as_float)
    source, values = replace(source, pixels=np.asarray(source.pixels)), np.asarray(values)
    with files.open(path) as stream:
        return notes + write_image(stream, path, source, values, as_float=as_float, keep_light=keep_light)


def _codec(name: str) -> Any:
    """Imported late, since each loads a slow library."""
    return importlib.import_module(f"jaxbid.io.codecs.{name}")


def _write_in_pieces(
    files: StagedFiles, path: Path, source: Picture, values: Real[Any, "..."], as_float: bool
) -> list[str]:
    format, suffix = check_storable(path, source, as_float=as_float), formats.split_name(path)[1].lower()
    with translated(path, "cannot be written"):
        codec = _codec("zarr" if format.name == "Zarr" else "tiff_writer")
        picture, notes = _to_stored_lazily(source, values, codec.chunks_of(source), as_float)
        lost, picture = _lost_metadata(picture, format), _with_held_metadata(picture, format)
        if format.name == "Zarr":
            lost += codec.write(files.scratch(path), picture, source, suffix)
        else:
            with files.open(path) as stream:
                lost += codec.write(stream, picture, suffix)
    return notes + _lost_note(lost, format)


def _to_stored_lazily(
    source: Picture, values: Real[Any, "..."], chunks: Shape, as_float: bool
) -> tuple[Picture, list[str]]:
    import dask.array

    lazy, dtype, white = in_chunks(values, chunks), source.pixels.dtype, source.white
    if as_float or white is None:
        return replace(source, pixels=lazy, maximum=None), []
    stored = lazy.map_blocks(round_and_clip, dtype, white, meta=np.empty((0,) * lazy.ndim, dtype))
    reading = chunks_for(source.pixels, range(lazy.ndim))
    low = int(np.iinfo(dtype).min)

    def tally(
        before: Real[np.ndarray, "*chunk"], after: Float[np.ndarray, "*chunk"]
    ) -> Float[np.ndarray, "... 4"]:
        return clipping(before, white, after, low, white).reshape(*(1,) * lazy.ndim, -1)

    tallies = dask.array.map_blocks(
        tally,
        in_chunks(source.pixels, reading),
        in_chunks(values, reading),
        new_axis=lazy.ndim,
        chunks=(*(1,) * lazy.ndim, 4),
        meta=np.empty((0,) * (lazy.ndim + 1)),
    )
    totals = tallies.sum(tuple(range(lazy.ndim))).compute()
    return replace(source, pixels=stored), clipping_note(totals, low, white)
