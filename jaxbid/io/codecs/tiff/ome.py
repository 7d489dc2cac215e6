"""OME-TIFF: voxel size and channel names, and the rest of the OME-XML carried over as it is."""

from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxbid.io.picture import Picture, convert_length

KEY = "OME metadata"
_PIXEL_TYPES = {"float32": "float", "float64": "double"}


class _Origin(NamedTuple):
    xml: str
    series: int
    axes: str


def described(picture: Picture, xml: str, series: int) -> Picture:
    """`picture` with what the OME-XML says about it."""
    try:
        pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[series]
        sizes = {axis: float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "ZYX"}
    except (ElementTree.ParseError, IndexError, ValueError):
        return replace(picture, notes=(*picture.notes, "The OME metadata is damaged and was ignored."))
    spacing = {
        axis: micrometres
        for axis, size in sizes.items()
        if (micrometres := convert_length(size, pixels.get(f"PhysicalSize{axis}Unit", "µm"), "µm"))
    }
    names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    return replace(
        picture,
        encoding=picture.encoding or "linear",
        spacing=spacing,
        unit="µm",
        channel_names=names if any(names) else (),
        native={**picture.native, KEY: _Origin(xml, series, picture.axes)},
    )


def options(picture: Picture, axes: str) -> dict[str, Any]:
    """The options with which tifffile writes `picture` as OME-TIFF."""
    origin = picture.native.get(KEY)
    if origin and origin.axes == picture.axes:
        return {"description": _rewritten(origin, picture), "metadata": None}
    metadata: dict[str, Any] = {"axes": axes if "Z" in axes else axes.replace("Q", "Z", 1)}
    for axis, size in picture.spacing.items():
        if micrometres := convert_length(size, picture.unit, "µm"):
            metadata[f"PhysicalSize{axis}"] = micrometres
    if len(picture.channel_names) == picture.length("C"):
        metadata["Channel"] = {"Name": list(picture.channel_names)}
    return {"metadata": metadata}


def _rewritten(origin: _Origin, picture: Picture) -> bytes:
    """The input's XML for this one image, with its planes in this file, in their declared order."""
    root = ElementTree.fromstring(origin.xml)
    root.attrib.pop("UUID", None)
    images = root.findall("{*}Image")
    kept = images[origin.series]
    # Plates refer to images that the output does not have.
    for element in [*images, *root.findall("{*}Plate"), *root.findall("{*}Screen")]:
        if element is not kept:
            root.remove(element)

    pixels = kept.findall("{*}Pixels")[0]
    dtype: str = picture.pixels.dtype.name
    if pixels.get("Type") != _PIXEL_TYPES.get(dtype, dtype):
        pixels.attrib.pop("SignificantBits", None)
    pixels.attrib |= {"Type": _PIXEL_TYPES.get(dtype, dtype), "BigEndian": "false"}
    for element in pixels.findall("{*}TiffData"):
        pixels.remove(element)
    planes = picture.pixels.size // (picture.length("Y") * picture.length("X") * picture.length("S"))
    namespace = root.tag.removesuffix("OME")
    location = ElementTree.Element(f"{namespace}TiffData", IFD="0", PlaneCount=str(planes))
    pixels.insert(len(pixels.findall("{*}Channel")), location)

    # Readers recognise OME-XML by its last characters, which a namespace prefix would change.
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, encoding="us-ascii")
