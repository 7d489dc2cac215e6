"""ImageJ's hyperstacks: voxel size, labels and display settings."""

import re
from dataclasses import replace
from typing import Any

from jaxbid.io.annotations import Real
from jaxbid.io.lengths import convert_length, in_seconds
from jaxbid.io.picture import Picture

KEY = "ImageJ settings"
_ORDER = "TZCYXS"
# tifffile derives these from the array.
_LAYOUT_KEYS = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}


def described(picture: Picture, metadata: dict[str, Any], resolution: tuple[float, float]) -> Picture:
    """`picture` with what ImageJ's header says about it."""

    def unit_of(key: str, default: str) -> str:
        # The header is ASCII, with escapes for the likes of µ.
        return re.sub(
            r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(metadata.get(key, default))
        )

    unit, spacing = unit_of("unit", ""), {}
    if unit not in ("", "pixel", "pixels") and min(resolution) > 0:
        sizes = {"X": (1 / resolution[0], unit), "Y": (1 / resolution[1], unit_of("yunit", unit))}
        if isinstance(metadata.get("spacing"), int | float):
            sizes["Z"] = (abs(metadata["spacing"]), unit_of("zunit", unit))
        # ImageJ leaves out a step of 1. Inches come from a print resolution, and say nothing of depth.
        elif unit != "inch" and picture.length("Z") * picture.length("Q") > 1:
            sizes["Z"] = (1.0, unit_of("zunit", unit))
        spacing = {axis: size for axis, given in sizes.items() if (size := convert_length(*given, unit))}
    labels = metadata.get("Labels", [])
    named = "C" in picture.axes and isinstance(labels, list) and len(labels) >= picture.length("C")
    settings = {key: value for key, value in metadata.items() if key not in _LAYOUT_KEYS}
    return replace(
        picture,
        # ImageJ also saves ordinary colour photographs.
        encoding=picture.encoding or (None if picture.axes == "YXS" and not spacing else "linear"),
        spacing=spacing,
        unit=unit,
        interval=in_seconds(metadata.get("finterval"), unit_of("tunit", "sec")),
        channel_names=tuple(labels[: picture.length("C")]) if named else (),
        native={**picture.native, KEY: (settings, resolution)},
    )


def can_hold(picture: Picture) -> bool:
    types = ("uint8",) if "S" in picture.axes else ("uint8", "uint16", "int16", "float32")
    known = picture.axes.replace("Q", "Z")
    return picture.pixels.dtype.name in types and picture.alpha is None and len(set(known)) == len(known)


def arranged(picture: Picture) -> tuple[Real[Any, "..."], dict[str, Any]]:
    """The pixels in ImageJ's order of axes, and the options with which tifffile writes them."""
    known = picture.axes.replace("Q", "Z")
    axes = "".join(axis for axis in _ORDER if axis in known)
    settings, resolution = _calibration(picture)
    # Each setting is one line of an ASCII header; the capitalised ones go into a binary tag.
    metadata = {
        key: _escaped(value) if isinstance(value, str) and key[:1].islower() else value
        for key, value in settings.items()
    }
    options: dict[str, Any] = {"metadata": metadata | {"axes": axes}}
    if resolution and min(resolution) > 0 and (picture.spacing or not picture.dpi):
        options |= {"resolution": resolution, "resolutionunit": "none"}
    return picture.pixels.transpose([known.index(axis) for axis in axes]), options


def _calibration(picture: Picture) -> tuple[dict[str, Any], tuple[float, float]]:
    """The input's settings, with the picture's voxel size if that is another."""
    settings, resolution = picture.native.get(KEY, ({}, (1.0, 1.0)))
    stated = described(picture, settings, resolution)
    if picture.interval and not stated.interval:
        settings = settings | {"finterval": picture.interval}
    if not picture.spacing or (stated.spacing, stated.unit) == (picture.spacing, picture.unit):
        return settings, resolution
    settings = {key: value for key, value in settings.items() if key not in ("yunit", "zunit", "spacing")}
    depth = {"spacing": picture.spacing["Z"]} if "Z" in picture.spacing else {}
    resolution = 1 / picture.spacing.get("X", 1), 1 / picture.spacing.get("Y", 1)
    return settings | {"unit": picture.unit, **depth}, resolution


def _escaped(text: str) -> str:
    return re.sub(r"[^ -~]", lambda character: f"\\u{ord(character[0]):04X}", text)
