"""OME-TIFF: voxel size, channel names and optics, and the rest of the OME-XML carried over as it is."""

import math
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

import tifffile

from jaxbid.io.codecs.tiff import ome_optics
from jaxbid.io.lengths import convert_length, in_seconds
from jaxbid.io.optics import positive
from jaxbid.io.picture import Picture

KEY = "OME metadata"
_PIXEL_TYPES = {"float32": "float", "float64": "double"}


class _Origin(NamedTuple):
    xml: str
    axes: str


def described(picture: Picture, xml: str) -> Picture:
    """`picture` with what the OME-XML of its one image says about it."""
    root = ElementTree.fromstring(xml)
    if (image := _image(root)) is None:
        return replace(picture, notes=(*picture.notes, "The OME metadata is damaged and was ignored."))
    pixels = image.findall("{*}Pixels")[0]
    names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    return replace(
        picture,
        encoding=picture.encoding or "linear",
        spacing=_spacing(pixels),
        interval=in_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        unit="µm",
        channel_names=names if any(names) else (),
        optics=ome_optics.read(root, image),
        native={**picture.native, KEY: _Origin(xml, picture.axes)},
    )


def _image(root: ElementTree.Element) -> ElementTree.Element | None:
    """Any others have no pixels in a TIFF."""
    image = root.find("{*}Image/{*}Pixels/{*}TiffData/../..")
    return root.find("{*}Image/{*}Pixels/..") if image is None else image


def _spacing(pixels: ElementTree.Element) -> dict[str, float]:
    return {
        axis: micrometres
        for axis in "ZYX"
        if (size := positive(pixels.get(f"PhysicalSize{axis}")))
        and (micrometres := convert_length(size, pixels.get(f"PhysicalSize{axis}Unit", "µm"), "µm"))
    }


def description(picture: Picture, shape: tuple[int, ...], axes: str) -> bytes:
    """The OME-XML for `picture`, whose samples are stored with this shape and these axes."""
    origin = picture.native.get(KEY)
    root = (
        _rewritten(origin, picture)
        if origin and origin.axes == picture.axes
        else _declared(picture, shape, axes)
    )
    # Readers recognise OME-XML by its last characters, which a namespace prefix would change.
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, encoding="us-ascii")


def _declared(picture: Picture, shape: tuple[int, ...], axes: str) -> ElementTree.Element:
    metadata: dict[str, Any] = {"axes": axes if "Z" in axes else axes.replace("Q", "Z", 1)}
    for axis, size in picture.spacing.items():
        if micrometres := convert_length(size, picture.unit, "µm"):
            metadata[f"PhysicalSize{axis}"] = micrometres
    if len(picture.channel_names) == picture.length("C"):
        metadata["Channel"] = {"Name": list(picture.channel_names)}
    if picture.interval and "T" in axes:
        metadata["TimeIncrement"] = picture.interval
    sizes = dict(zip(axes, shape, strict=True))
    samples, planes = (
        sizes.get("S", 1),
        math.prod(n for axis, n in zip(axes, shape, strict=True) if axis not in "YXS"),
    )
    separate, interleaved = (1, samples) if axes.endswith("S") else (samples, 1)
    document = tifffile.OmeXml(Creator="jaxbid")
    stored = (planes, separate, 1, sizes["Y"], sizes["X"], interleaved)
    document.addimage(picture.pixels.dtype, shape, stored, **metadata)
    root = ElementTree.fromstring(document.tostring())
    ome_optics.write(root, picture.optics)
    return root


def _rewritten(origin: _Origin, picture: Picture) -> ElementTree.Element:
    """The input's XML for this one image, with its planes in this file, in their declared order."""
    root = ElementTree.fromstring(origin.xml)
    root.attrib.pop("UUID", None)
    images = root.findall("{*}Image")
    kept = _image(root)
    assert kept is not None
    # Plates refer to images that the output does not have.
    for element in [*images, *root.findall("{*}Plate"), *root.findall("{*}Screen")]:
        if element is not kept:
            root.remove(element)

    pixels = kept.findall("{*}Pixels")[0]
    dtype: str = picture.pixels.dtype.name
    if pixels.get("Type") != _PIXEL_TYPES.get(dtype, dtype):
        pixels.attrib.pop("SignificantBits", None)
    pixels.attrib |= {"Type": _PIXEL_TYPES.get(dtype, dtype), "BigEndian": "false"}
    for axis, size in picture.spacing.items():
        micrometres = convert_length(size, picture.unit, "µm")
        if micrometres and micrometres != _spacing(pixels).get(axis):
            pixels.attrib |= {f"PhysicalSize{axis}": str(micrometres), f"PhysicalSize{axis}Unit": "µm"}
    for element in pixels.findall("{*}TiffData"):
        pixels.remove(element)
    planes = picture.pixels.size // (picture.length("Y") * picture.length("X") * picture.length("S"))
    namespace = root.tag.removesuffix("OME")
    location = ElementTree.Element(f"{namespace}TiffData", IFD="0", PlaneCount=str(planes))
    pixels.insert(len(pixels.findall("{*}Channel")), location)
    return root
