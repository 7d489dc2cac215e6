"""Which image of a TIFF file is read. An acquisition may spread its images and its OME-XML over files."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from jaxbid.io.errors import Refusal
from jaxbid.io.limits import check_series
from jaxbid.io.notes import series_notes
from jaxbid.io.spelling import option

INCOMPLETE = "is truncated, or belongs to a set of files that is incomplete"


class Series(NamedTuple):
    file: Any
    stack: Any
    # The OME-XML, with no other image in it.
    xml: str | None
    notes: tuple[str, ...]


@contextmanager
def opened(path: Path, series: int | None) -> Iterator[Series]:
    """`series` counts the images of the whole set. The default is the first that is in this file."""
    with ExitStack() as closer:
        file: Any = closer.enter_context(tifffile.TiffFile(path))
        root, notes = _document(path, file)
        if file.is_mmstack and file.series[0].kind == "mmstack":
            chosen = _position(file, root, series)
        elif root is not None and (len(_images(root)) > 1 or root.find("{*}BinaryOnly") is not None):
            chosen = _ome_image(path, root, series, closer)
        else:
            if _is_saved_by_plane(file):
                file = closer.enter_context(tifffile.TiffFile(path, is_shaped=False))
            if not file.series:
                raise Refusal("is a truncated or damaged TIFF file: it has no image")
            check_series(series, count := len(file.series))
            xml = None if notes else file.ome_metadata
            chosen = Series(file, file.series[series or 0], xml, series_notes(series, count))
        yield chosen._replace(notes=notes + chosen.notes)


def _is_saved_by_plane(file: Any) -> bool:
    """A stack that a script saved plane by plane counts as one image, not as one per plane."""
    layouts = {(series.shape, series.dtype, len(series.pages)) for series in file.series}
    return file.is_shaped and len(file.series) > 1 and len(layouts) == 1 and layouts.pop()[2] == 1


def _document(path: Path, file: Any) -> tuple[Element | None, tuple[str, ...]]:
    """The OME-XML with the images of its companion file, if it has one; or a note on why there is none."""
    if not file.is_ome:
        return None, ()
    try:
        root = ElementTree.fromstring(file.ome_metadata)
        if (pointer := root.find("{*}BinaryOnly")) is None:
            return root, ()
        if not (companion := path.parent / pointer.get("MetadataFile", "")).is_file():
            return None, (f"The file's axes and voxel size are in {companion.name}, which is missing.",)
        is_tiff = companion.suffix.lower() != ".ome"
        text = tifffile.tiffcomment(companion) if is_tiff else companion.read_bytes()
        root.extend(ElementTree.fromstring(text or ""))
    except (ElementTree.ParseError, tifffile.TiffFileError):
        return None, ("The OME metadata is damaged and was ignored.",)
    return root, ()


def _images(root: Element) -> list[Element]:
    return [image for image in root.findall("{*}Image") if image.find("{*}Pixels/{*}TiffData") is not None]


def _alone(root: Element, image: Element) -> str:
    # Plates refer to the other images.
    for element in list(root):
        if element is not image and element.tag.endswith(("}Image", "}Plate", "}Screen", "}BinaryOnly")):
            root.remove(element)
    return ElementTree.tostring(root, encoding="unicode")


def _choose(series: int | None, own: list[int], count: int) -> tuple[int, tuple[str, ...]]:
    """`own` lists the images that have planes in this file."""
    check_series(series, count)
    if series is not None or len(own) == count or count == 1:
        return series or 0, series_notes(series, count)
    if not own:
        raise Refusal(
            f"is not among the files that its metadata names; restore its name, or pass {option('series')}"
        )
    note = f"Of the {count} images in its set of files, series {own[0]} was read from this one"
    return own[0], (f"{note}; {option('series')} picks another.",)


def _ome_image(path: Path, root: Element, series: int | None, closer: ExitStack) -> Series:
    """tifffile is shown one image, since it would open every file and drop images without saying which."""

    def is_here(data: Element) -> bool:
        if (link := data.find("{*}UUID")) is None:
            return True
        return link.text == root.get("UUID") or link.get("FileName", "").lower() == path.name.lower()

    images = _images(root)
    planes = [image.findall("{*}Pixels/{*}TiffData") for image in images]
    own = [number for number, each in enumerate(planes) if any(map(is_here, each))]
    number, notes = _choose(series, own, len(images))
    # tifffile reads a contiguous image from the file that it was given, wherever the image is.
    link = next((data for data in planes[number] if is_here(data)), planes[number][0]).find("{*}UUID")
    if link is not None:
        root.set("UUID", link.text or "")
        if number not in own and not (path := path.parent / link.get("FileName", "")).is_file():
            raise Refusal(f"belongs to a set of files that lacks {path.name}")
    xml = _alone(root, images[number])
    file = closer.enter_context(tifffile.TiffFile(path, omexml=xml, is_shaped=False, is_mmstack=False))
    if file.series[0].kind != "ome":
        raise Refusal(f"has OME metadata that does not fit the pages of series {number}")
    return Series(file, file.series[0], xml, notes)


def _position(file: Any, root: Element | None, series: int | None) -> Series:
    """Micro-Manager's stage positions are series. To tifffile they are the axis R of a single one."""
    whole, plane = file.series[0], file.series[0].keyframe
    sizes = {axis: size for axis, size in zip(whole.axes, whole.shape, strict=True) if axis not in plane.axes}
    sizes.setdefault("R", 1)
    places = np.arange(len(whole.pages)).reshape(tuple(sizes.values()))
    axis, count = list(sizes).index("R"), sizes.pop("R")
    # Without the other files, the axis starts at this one's first position.
    held = sorted(set(file.micromanager_metadata["IndexMap"][:, 3].tolist()))
    first = 0 if held[-1] < count else held[0]
    number, notes = _choose(series, [position - first for position in held], count)
    pages = [whole.pages[int(at)] for at in places.take(number, axis).ravel()]
    if any(page is None for page in pages):
        raise Refusal(INCOMPLETE)
    axes = "".join(sizes)
    shape = (*sizes.values(), *plane.shape)
    stack = tifffile.TiffPageSeries(
        pages, shape, plane.dtype, axes + plane.axes, parent=file, kind="mmstack", multifile=True
    )
    if root is None or first + number >= len(images := root.findall("{*}Image")):
        return Series(file, stack, None, notes)
    # The index of the planes decides their order, and the result's XML has to agree with it.
    for pixels in images[first + number].findall("{*}Pixels"):
        pixels.set("DimensionOrder", "XY" + "".join(dict.fromkeys(axes[::-1] + "CZT")))
    return Series(file, stack, _alone(root, images[first + number]), notes)
