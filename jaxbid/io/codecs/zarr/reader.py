"""From a Zarr store to a picture whose pixels stay on disk."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from jaxbid.io.annotations import Real
from jaxbid.io.codecs.npy import unlabelled
from jaxbid.io.codecs.zarr import ome
from jaxbid.io.errors import FileError, Refusal, reason
from jaxbid.io.limits import check_kind, check_series
from jaxbid.io.notes import series_notes
from jaxbid.io.picture import Picture
from jaxbid.io.piecewise.arrays import OnDisk, Window

ATTRIBUTES = "Zarr attributes"


class ZarrPixels(OnDisk):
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
        return _bare(ZarrPixels(path, node))
    if "multiscales" not in ome.section(node.attrs.asdict()):
        members = sorted(node.keys())
        advice = f"name one of its members, such as {path / members[0]}" if members else "it is empty"
        raise Refusal(f"is a Zarr group but no OME-Zarr image; {advice}")
    if "labels" in node:
        notes += ("The store's label images are left out.",)
    levels: list[Any] = [node[level["path"]] for level in ome.pyramid(node.attrs.asdict())["datasets"]]
    picture = ome.described(ZarrPixels(path, levels[0]), node.attrs.asdict(), [each.shape for each in levels])
    return replace(picture, notes=notes)


def _images(group: Any) -> list[str]:
    """The paths of the images in a plate, a well or a collection of bioformats2raw's."""
    content = ome.section(group.attrs.asdict())
    is_collection = "bioformats2raw.layout" in content
    # This list is in the order of the original file's series.
    if (
        is_collection
        and "OME" in group
        and (listed := ome.section(group["OME"].attrs.asdict()).get("series"))
    ):
        return listed
    if "plate" in content:
        wells = [well["path"] for well in content["plate"]["wells"] if well["path"] in group]
        return [f"{well}/{field}" for well in wells for field in _images(group[well])]
    if "well" in content:
        return [image["path"] for image in content["well"]["images"]]
    return list(itertools.takewhile(group.__contains__, map(str, itertools.count()))) if is_collection else []


def _bare(pixels: ZarrPixels) -> Picture:
    attributes = pixels.array.attrs.asdict()
    names = getattr(pixels.array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS", ())
    axes = "".join(ome.letter(name) for name in names)
    known = len(axes) == pixels.ndim and "X" in axes and all(axes.count(axis) <= 1 for axis in "ZYX")
    picture = Picture(pixels, axes) if known else unlabelled(pixels)  # type: ignore[arg-type]
    return replace(picture, encoding="linear", native={ATTRIBUTES: attributes} if attributes else {})
