"""Zarr 2 and 3, as a bare array or as OME-Zarr. A store is a folder, and is never held in memory.

A result is laid out like its input. Of OME-Zarr's metadata, the axes, the voxel size and the channel names
are read, and the rest is carried over as it is.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np
import zarr
from jaxtyping import Real
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.storage import WrapperStore

from jaxbid.annotations import Shape, Window
from jaxbid.io import provenance
from jaxbid.io.calibration import convert_length, in_seconds
from jaxbid.io.codecs.uncompressed import unlabelled
from jaxbid.io.errors import FileError, Refusal, check_kind, check_series, reason, series_notes
from jaxbid.io.formats import ome_zarr_axes
from jaxbid.io.lazy import OnDisk, chunks_for, in_chunks
from jaxbid.io.picture import Picture

_ATTRIBUTES = "Zarr attributes"

# A larger chunk or shard of the input is not copied, as each is written from memory.
_MOST_SAMPLES = 2**24

_OME = "OME-Zarr metadata"
_ORDER = "TCZYX"
_TYPES = {"T": "time", "C": "channel"}
_LETTERS = {"time": "T", "channel": "C"} | {axis.lower(): axis for axis in _ORDER}
_UNITS = {
    "picometer": "pm",
    "angstrom": "Å",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
}


class _ZarrPixels(OnDisk):
    def __init__(self, path: Path, array: Any) -> None:
        check_kind(array.shape, array.dtype)
        super().__init__(
            array.shape, np.dtype(np.uint8) if array.dtype == bool else array.dtype, array.chunks
        )
        self.path, self.array = path, array
        name = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        self.description = Path(array.store.root, array.path, name).absolute()

    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        try:
            values = self.array[window]
        except MemoryError:
            raise
        except Exception as error:
            raise FileError(f"{self.path} has a chunk that cannot be read ({reason(error)}).") from error
        # Zarr fills in every chunk that it does not find, as on a worker with another file system.
        if not self.description.is_file():
            raise FileError(f"{self.path} is gone, or a worker cannot see it; use a shared file system.")
        return values


def read(path: Path, series: int | None) -> Picture:
    node: Any = zarr.open(path.resolve(), mode="r")
    images = _images(node) if isinstance(node, zarr.Group) else []
    check_series(series, len(images) or 1)
    notes = series_notes(series, len(images))
    if images:
        if (name := images[series or 0]) not in node:
            raise Refusal(f"lacks the image {name} that it lists")
        node = node[name]
    if isinstance(node, zarr.Array):
        return _bare(_ZarrPixels(path, node))
    if "multiscales" not in _section(node.attrs.asdict()):
        members = sorted(node.keys())
        advice = f"name one of its members, such as {path / members[0]}" if members else "it is empty"
        raise Refusal(f"is a Zarr group but no OME-Zarr image; {advice}")
    if "labels" in node:
        notes += ("The store's label images are left out.",)
    levels: list[Any] = [node[level["path"]] for level in _pyramid(node.attrs.asdict())["datasets"]]
    picture = _ome_picture(_ZarrPixels(path, levels[0]), node.attrs.asdict(), [each.shape for each in levels])
    return replace(picture, notes=notes)


def _images(group: Any) -> list[str]:
    """The paths of the images in a plate, a well or a collection of bioformats2raw's."""
    content = _section(group.attrs.asdict())
    is_collection = "bioformats2raw.layout" in content
    # This list is in the order of the original file's series.
    if is_collection and "OME" in group and (listed := _section(group["OME"].attrs.asdict()).get("series")):
        return listed
    if "plate" in content:
        wells = [well["path"] for well in content["plate"]["wells"] if well["path"] in group]
        return [f"{well}/{field}" for well in wells for field in _images(group[well])]
    if "well" in content:
        return [image["path"] for image in content["well"]["images"]]
    return list(itertools.takewhile(group.__contains__, map(str, itertools.count()))) if is_collection else []


def _bare(pixels: _ZarrPixels) -> Picture:
    attributes = pixels.array.attrs.asdict()
    names = getattr(pixels.array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS", ())
    axes = "".join(_letter(name) for name in names)
    known = len(axes) == pixels.ndim and "X" in axes and all(axes.count(axis) <= 1 for axis in "ZYX")
    picture = Picture(pixels, axes) if known else unlabelled(pixels)  # type: ignore[arg-type]
    return replace(picture, encoding="linear", native={_ATTRIBUTES: attributes} if attributes else {})


def chunks_of(source: Picture) -> Shape:
    """What one task writes: a chunk or shard of the output, which no other task touches."""
    pixels: Any = source.pixels
    if isinstance(pixels, _ZarrPixels):
        for shape in (pixels.array.shards, pixels.array.chunks):
            if shape and math.prod(shape) <= _MOST_SAMPLES:
                return tuple(shape)
    spatial = [position for position, axis in enumerate(source.axes) if axis in "ZQYXS"]
    return chunks_for(np.broadcast_to(0, pixels.shape), spatial)


def write(folder: Path, picture: Picture, source: Picture, suffix: str) -> list[str]:
    """`picture` has the chunks of `chunks_of(source)`. Returns the names of what could not be kept."""
    origin, like = picture.native.get(_OME), getattr(source.pixels, "array", None)
    attributes = origin.attributes if origin else picture.native.get(_ATTRIBUTES, {})
    record = _record(attributes, picture)
    if origin and origin.axes == picture.axes:
        factors = _reductions(origin.shapes)
        attributes = _carried_over(origin, picture, len(factors) + 1) | record
        group = zarr.create_group(folder, zarr_format=_version(like), attributes=attributes)
        level = _stored(folder / "0", picture.pixels, like, picture.axes)
        for number, (factor, shape) in enumerate(zip(factors, origin.shapes[1:], strict=False), start=1):
            smaller = _Reduced(_ZarrPixels(folder, level), factor, shape)
            chunks = tuple(map(min, level.chunks, shape))
            level = _stored(folder / str(number), in_chunks(smaller, chunks), group["0"], picture.axes)
        return ["smaller copies"] * (len(factors) + 1 < len(origin.shapes))
    if origin or suffix.startswith(".ome"):
        picture = _in_ome_order(picture)
        zarr.create_group(folder, attributes=_declared(picture) | record)
        _stored(folder / "0", picture.pixels, None, picture.axes)
        return [name for name in (_OME, _ATTRIBUTES) if name in picture.native]
    _stored(folder, picture.pixels, like, picture.axes, attributes | record)
    present = {
        "pixel size": picture.spacing,
        "frame interval": picture.interval and "T" in picture.axes,
        "channel names": picture.channel_names,
    }
    return [f"{name} (.ome.zarr can)" for name, value in present.items() if value]


def _record(attributes: dict[str, Any], picture: Picture) -> dict[str, Any]:
    """The attribute that lists how the picture was made, after any earlier restorations."""
    earlier = attributes.get("jaxbid", [])
    records = earlier if isinstance(earlier, list) else [earlier]
    return {"jaxbid": [*records, provenance.entries(picture)]} if picture.provenance else {}


def _version(like: Any) -> Any:
    return 3 if like is None else like.metadata.zarr_format


def _stored(folder: Path, pixels: Any, like: Any, axes: str, attributes: Any = None) -> Any:
    options: dict[str, Any] = {"chunks": pixels.chunksize}
    if like is not None:
        options |= {"compressors": like.compressors}
        if like.shards and pixels.chunksize == tuple(map(min, like.shards, pixels.shape)):
            options |= {"chunks": like.chunks, "shards": like.shards}
    if like is not None and _version(like) == 2:
        separator = like.metadata.dimension_separator
        options["chunk_key_encoding"] = {"name": "v2", "separator": separator}
    else:
        names = [None if axis in "QS" else axis.lower() for axis in axes]
        options["dimension_names"] = (like is not None and like.metadata.dimension_names) or names
    array = zarr.create_array(
        folder,
        shape=pixels.shape,
        dtype=pixels.dtype,
        zarr_format=_version(like),
        attributes=attributes,
        **options,
    )
    dask.array.store(pixels, array, lock=False)  # type: ignore[arg-type]
    return array


def _in_ome_order(picture: Picture) -> Picture:
    axes = ome_zarr_axes(picture.axes)
    order = sorted(range(len(axes)), key=lambda position: _ORDER.index(axes[position]))
    return replace(picture, pixels=picture.pixels.transpose(order), axes="".join(axes[at] for at in order))


def _reductions(shapes: Sequence[Shape]) -> list[Shape]:
    """By how much each level is smaller than the one before, for as long as those are whole numbers."""
    factors = []
    for larger, smaller in itertools.pairwise(shapes):
        fitting = [
            [factor for factor in range(1, 17) if m in (n // factor, -(-n // factor))]
            for n, m in zip(larger, smaller, strict=True)
        ]
        if not all(fitting):
            break
        factors.append(tuple(each[0] for each in fitting))
    return factors


class _Reduced(OnDisk):
    """The means of boxes of a larger array."""

    def __init__(self, larger: OnDisk, factors: Shape, shape: Shape) -> None:
        super().__init__(shape, larger.dtype)
        self.larger, self.factors = larger, factors

    def read(self, window: Window) -> Real[np.ndarray, "..."]:
        pairs = zip(window, self.factors, strict=True)
        values = self.larger[tuple(slice(part.start * factor, part.stop * factor) for part, factor in pairs)]
        for axis, factor in enumerate(self.factors):
            if factor > 1:
                starts = np.arange(0, values.shape[axis], factor)
                counts = np.diff(starts, append=values.shape[axis])
                values = np.add.reduceat(values, starts, axis, float)
                values /= counts.reshape(-1, *(1,) * (self.ndim - axis - 1))
        return values if self.dtype.kind == "f" else np.rint(values)


class _ZarrOrigin(NamedTuple):
    attributes: dict[str, Any]
    axes: str
    # Of the pyramid's levels, finest first.
    shapes: Sequence[Shape]


def _section(attributes: dict[str, Any]) -> dict[str, Any]:
    """Version 0.5 keeps under one key what earlier ones have at the top."""
    return attributes.get("ome", attributes)


def _pyramid(attributes: dict[str, Any]) -> dict[str, Any]:
    return _section(attributes)["multiscales"][0]


def _letter(name: str | None) -> str:
    return _LETTERS.get(str(name).lower(), "Q")


def _ome_picture(pixels: Any, attributes: dict[str, Any], shapes: Sequence[Shape]) -> Picture:
    levels = _pyramid(attributes)
    axes = _axes(levels)
    letters = "".join(_LETTERS.get(axis.get("type", ""), _letter(axis["name"])) for axis in axes)
    if len(letters) != pixels.ndim or "X" not in letters:
        raise ValueError(f"its axes, {letters}, do not describe its array")
    steps = dict(zip(letters, _steps(levels), strict=False))
    sizes = {name: step for name, step in steps.items() if name in "ZYX"}
    lengths = {name: length for name, step in sizes.items() if (length := convert_length(*step, "µm"))}
    # The scale is compulsory, so without a unit it is at most a ratio, and beside real lengths nothing.
    ratios = {name: size for name, (size, _) in sizes.items()}
    names = tuple(each.get("label", "") for each in _section(attributes).get("omero", {}).get("channels", ()))
    return Picture(
        pixels,
        letters,
        encoding="linear",
        spacing=lengths or (ratios if set(ratios.values()) != {1} else {}),
        unit="µm" if lengths else "",
        interval=in_seconds(*steps["T"]) if "T" in steps else None,
        channel_names=names if any(names) else (),
        native={_OME: _ZarrOrigin(attributes, letters, shapes)},
    )


def _axes(levels: dict[str, Any]) -> list[dict[str, Any]]:
    """Before version 0.4 an axis is only a name, and before 0.3 there are always five."""
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in levels.get("axes", _ORDER)]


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


def _carried_over(origin: _ZarrOrigin, picture: Picture, count: int) -> dict[str, Any]:
    """The input's attributes, for the first `count` levels of its first pyramid, stored as 0, 1 and so on."""
    attributes = copy.deepcopy(origin.attributes)
    levels = _pyramid(attributes)
    kept = levels["datasets"][:count]
    levels["datasets"] = [level | {"path": str(number)} for number, level in enumerate(kept)]
    if "type" in levels or "metadata" in levels:
        # These say how the smaller levels were made.
        levels.pop("metadata", None)
        levels["type"] = "mean"
    _section(attributes)["multiscales"] = [levels]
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


def _declared(picture: Picture) -> dict[str, Any]:
    """Attributes of version 0.5 for a picture whose axes are in `_ORDER`."""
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


class WithRanges(WrapperStore[Store]):
    """Cuts a range from a whole chunk. Zarr 3.5 asks for ranges, which tifffile's store refuses."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        whole = await super().get(key, prototype)
        if whole is None or byte_range is None:
            return whole
        if isinstance(byte_range, RangeByteRequest):
            return whole[byte_range.start : byte_range.end]
        if isinstance(byte_range, OffsetByteRequest):
            return whole[byte_range.offset :]
        return whole[max(len(whole) - byte_range.suffix, 0) :]
