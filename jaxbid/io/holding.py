"""What a format can hold of a picture: the refusals before a fit, and the losses after it."""

from dataclasses import replace
from pathlib import Path

from jaxbid.io import formats
from jaxbid.io.errors import FileError, translated
from jaxbid.io.formats import NEEDS_EXTRA, Format, has_extra
from jaxbid.io.limits import describe_shape
from jaxbid.io.picture import Optics, Picture
from jaxbid.io.spelling import option, setting


def check_storable(path: Path, source: Picture | None = None, *, as_float: bool = False) -> Format:
    """The format that `path` names, if it can hold a result shaped like `source`."""
    format = formats.for_output(path)
    advice = "use .tif, .fits or .npy"
    if as_float and "float32" not in format.dtypes:
        raise FileError(f"{path} cannot hold floating-point values; {advice}.")
    if format.name == "FITS":
        with translated(path, "cannot be written"):
            format.codec()
    if format.name == "Zarr" and not has_extra():
        raise FileError(f"{path} {NEEDS_EXTRA}.")
    if source is not None and format.name == "Zarr" and formats.split_name(path)[1].lower() != ".zarr":
        axes = ome_zarr_axes(source.axes)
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


def ome_zarr_axes(axes: str) -> str:
    """OME-Zarr has no letter for colours, and none for an unexplained axis."""
    return axes.replace("S", "C").replace("Q", "T" if "Z" in axes else "Z")


def with_held_metadata(picture: Picture, format: Format) -> Picture:
    if picture.format == format.name:
        return picture
    return replace(
        picture, native={name: kept for name, kept in picture.native.items() if name in format.holds}
    )


def lost_note(lost: list[str], format: Format) -> list[str]:
    return [f"The {format.name} output cannot hold the input's {', '.join(lost)}."] if lost else []


def lost_metadata(picture: Picture, format: Format) -> list[str]:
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
