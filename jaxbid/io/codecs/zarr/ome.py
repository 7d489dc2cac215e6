"""OME-Zarr's metadata: axes, voxel size and channel names, and the rest carried over as it is."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxbid.io.lengths import convert_length, in_seconds
from jaxbid.io.picture import Picture
from jaxbid.io.piecewise.arrays import Shape

KEY = "OME-Zarr metadata"
ORDER = "TCZYX"
_TYPES = {"T": "time", "C": "channel"}
_LETTERS = {"time": "T", "channel": "C"} | {axis.lower(): axis for axis in ORDER}
_UNITS = {
    "picometer": "pm",
    "angstrom": "Å",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
}


class Origin(NamedTuple):
    attributes: dict[str, Any]
    axes: str
    # Of the pyramid's levels, finest first.
    shapes: Sequence[Shape]


def section(attributes: dict[str, Any]) -> dict[str, Any]:
    """Version 0.5 keeps under one key what earlier ones have at the top."""
    return attributes.get("ome", attributes)


def pyramid(attributes: dict[str, Any]) -> dict[str, Any]:
    return section(attributes)["multiscales"][0]


def letter(name: str | None) -> str:
    return _LETTERS.get(str(name).lower(), "Q")


def described(pixels: Any, attributes: dict[str, Any], shapes: Sequence[Shape]) -> Picture:
    levels = pyramid(attributes)
    axes = _axes(levels)
    letters = "".join(_LETTERS.get(axis.get("type", ""), letter(axis["name"])) for axis in axes)
    if len(letters) != pixels.ndim or "X" not in letters:
        raise ValueError(f"its axes, {letters}, do not describe its array")
    steps = dict(zip(letters, _steps(levels), strict=False))
    sizes = {name: step for name, step in steps.items() if name in "ZYX"}
    lengths = {name: length for name, step in sizes.items() if (length := convert_length(*step, "µm"))}
    # The scale is compulsory, so without a unit it is at most a ratio, and beside real lengths nothing.
    ratios = {name: size for name, (size, _) in sizes.items()}
    names = tuple(each.get("label", "") for each in section(attributes).get("omero", {}).get("channels", ()))
    return Picture(
        pixels,
        letters,
        encoding="linear",
        spacing=lengths or (ratios if set(ratios.values()) != {1} else {}),
        unit="µm" if lengths else "",
        interval=in_seconds(*steps["T"]) if "T" in steps else None,
        channel_names=names if any(names) else (),
        native={KEY: Origin(attributes, letters, shapes)},
    )


def _axes(levels: dict[str, Any]) -> list[dict[str, Any]]:
    """Before version 0.4 an axis is only a name, and before 0.3 there are always five."""
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in levels.get("axes", ORDER)]


def _steps(levels: dict[str, Any]) -> list[tuple[float, str]]:
    """Along each axis, the step of the finest level and its unit. Empty if there is no scale."""
    scales = [scale for owner in (levels, levels["datasets"][0]) for scale in _scales(owner)]
    units = (axis.get("unit") or "" for axis in _axes(levels))
    return [
        (float(math.prod(factors)), _UNITS.get(unit, unit))
        for factors, unit in zip(zip(*scales, strict=True), units, strict=False)
    ]


def _scales(owner: dict[str, Any]) -> list[list[float | int]]:
    return [step["scale"] for step in owner.get("coordinateTransformations", ()) if "scale" in step]


def carried_over(origin: Origin, picture: Picture, count: int) -> dict[str, Any]:
    """The input's attributes, for the first `count` levels of its first pyramid, stored as 0, 1 and so on."""
    attributes = copy.deepcopy(origin.attributes)
    levels = pyramid(attributes)
    kept = levels["datasets"][:count]
    levels["datasets"] = [level | {"path": str(number)} for number, level in enumerate(kept)]
    if "type" in levels or "metadata" in levels:
        # These say how the smaller levels were made.
        levels.pop("metadata", None)
        levels["type"] = "mean"
    section(attributes)["multiscales"] = [levels]
    _rescale(levels, picture)
    return attributes


def _rescale(levels: dict[str, Any], picture: Picture) -> None:
    """To the picture's voxel size, where that is not the one stated."""
    for position, (name, (step, unit)) in enumerate(zip(picture.axes, _steps(levels), strict=False)):
        if not (size := picture.spacing.get(name)):
            continue
        if picture.unit == "µm" and not convert_length(1.0, unit, "µm"):
            levels["axes"][position]["unit"], unit = "micrometer", "µm"
        if not math.isclose(factor := (convert_length(size, picture.unit, unit) or size) / step, 1):
            for level in levels["datasets"]:
                for change in level["coordinateTransformations"]:
                    change[change["type"]][position] *= factor


def declared(picture: Picture) -> dict[str, Any]:
    """Attributes of version 0.5 for a picture whose axes are in `ORDER`."""
    axes, scale = [], []
    for axis in picture.axes:
        size = picture.spacing.get(axis, 0.0)
        micrometres = convert_length(size, picture.unit, "µm")
        unit = {"unit": "micrometer"} if micrometres else {}
        if axis == "T" and picture.interval:
            size, unit = picture.interval, {"unit": "second"}
        axes.append({"name": axis.lower(), "type": _TYPES.get(axis, "space"), **unit})
        scale.append(micrometres or size or 1.0)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    content: dict[str, Any] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
    if picture.channel_names:
        white = picture.white or 1
        shown = {"color": "FFFFFF", "window": {"min": 0, "max": white, "start": 0, "end": white}}
        content["omero"] = {"channels": [{"label": name, **shown} for name in picture.channel_names]}
    return {"ome": content}
