"""The three kinds of metadata in TIFF files, each read and written: EXIF, ImageJ's and OME-XML.

EXIF is tags and sub-directories of the image itself. ImageJ's settings and the OME-XML are carried over as
they are, but for the layout and the calibration of the result.
"""

import io
import itertools
import math
import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import tifffile
from jaxtyping import Real

from jaxbid.io import provenance
from jaxbid.io.calibration import (
    airy_unit,
    convert_length,
    in_airy_units,
    in_seconds,
    index_of,
    mode_of,
    per_channel,
    positive,
)
from jaxbid.io.picture import Optics, Picture

# Make, model, date, artist and copyright.
_TEXT_TAGS = (271, 272, 306, 315, 33432)
# The EXIF and GPS directories.
_DIRECTORIES = (34665, 34853)
_INTEROPERABILITY = 40965

IMAGEJ = "ImageJ settings"
_IMAGEJ_ORDER = "TZCYXS"
# tifffile derives these from the array.
_LAYOUT_KEYS = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}

OME = "OME metadata"
_PIXEL_TYPES = {"float32": "float", "float64": "double"}

_MODES = {"widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy"}
# In micrometres. No pinhole is made smaller, so a smaller size is that of its image in the sample.
_LEAST_PINHOLE = 10
# What a scan head magnifies beyond the objective, by the names of its maker's instruments and lenses.
_SCAN_HEADS = {r"Leica|\bTCS\b|STELLARIS|\bDMI? ?\d|\bHCX? PL": 3.0, r"Nikon|\bCFI|Apo (λ|VC|Lambda)": 1.0}


def read_exif(file: Any, page: Any) -> bytes | None:
    """The camera's tags as an EXIF block."""
    if not any(code in page.tags for code in _TEXT_TAGS + _DIRECTORIES):
        return None
    from PIL import Image

    stored, block = Image.Exif(), Image.Exif()
    for code in _TEXT_TAGS:
        if isinstance(text := page.tags.valueof(code), str):
            block[code] = text.encode()
    try:
        if not file.is_bigtiff and any(code in page.tags for code in _DIRECTORIES):
            with Path(file.filehandle.path).open("rb") as stream:
                stored.load_from_fp(stream)
                block.update(_directories(stored))
        return block.tobytes()[6:]
    except (OSError, SyntaxError, TypeError, ValueError, struct.error):
        return None  # Damaged EXIF is no reason to refuse the pixels.


def _directories(exif: Any) -> dict[int, dict[int, Any]]:
    found = {code: dict(exif.get_ifd(code)) for code in _DIRECTORIES if code in exif}
    for entries in found.values():
        entries.pop(_INTEROPERABILITY, None)  # An offset into the old file.
    return {code: entries for code, entries in found.items() if entries}


class ExifWriter:
    """Puts an EXIF block into a little-endian classic TIFF.

    tifffile writes no sub-directories, so each gets a placeholder among `tags`, under the unused
    number below its own, which `append_directories` turns into the real pointer afterwards.
    """

    def __init__(self, block: bytes | None) -> None:
        self.tags: list[tuple[int, str, int, Any, bool]] = []
        self._directories: dict[int, Any] = {}
        self.damaged = False
        if not block:
            return
        from PIL import Image
        from PIL.TiffImagePlugin import ImageFileDirectory_v2

        exif = Image.Exif()
        try:
            exif.load(block)
            for code, entries in _directories(exif).items():
                directory = ImageFileDirectory_v2(prefix=b"II", group=code)
                directory.update(entries)
                directory.tobytes()  # Fails on malformed entries, while they can still be left out.
                self._directories[code] = directory
        except (OSError, SyntaxError, TypeError, ValueError, struct.error):
            self._directories, self.damaged = {}, True
            return
        for code in _TEXT_TAGS:
            if isinstance(text := exif.get(code), str):
                # Pillow decodes as Latin-1, so this restores the original bytes.
                self.tags.append((code, "s", 0, text.encode("latin-1", "replace"), True))
        self.tags += [(code - 1, "I", 1, 0, True) for code in self._directories]

    def append_directories(self, stream: BinaryIO) -> None:
        if not self._directories:
            return
        stream.flush()
        with tifffile.TiffFile(stream.name) as file:
            entries = {code: file.pages.first.tags[code - 1].offset for code in self._directories}
        for code, directory in self._directories.items():
            stream.write(b"\x00" * (stream.seek(0, io.SEEK_END) % 2))
            start = stream.tell()
            stream.write(directory.tobytes(start))
            stream.seek(entries[code])
            stream.write(struct.pack("<HHII", code, tifffile.DATATYPE.LONG, 1, start))


def with_imagej_metadata(
    picture: Picture, metadata: dict[str, Any], resolution: tuple[float, float]
) -> Picture:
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
        native={**picture.native, IMAGEJ: (settings, resolution)},
    )


def fits_imagej(picture: Picture) -> bool:
    types = ("uint8",) if "S" in picture.axes else ("uint8", "uint16", "int16", "float32")
    known = picture.axes.replace("Q", "Z")
    return picture.pixels.dtype.name in types and picture.alpha is None and len(set(known)) == len(known)


def for_imagej(picture: Picture) -> tuple[Real[Any, "..."], dict[str, Any]]:
    """The pixels in ImageJ's order of axes, and the options with which tifffile writes them."""
    known = picture.axes.replace("Q", "Z")
    axes = "".join(axis for axis in _IMAGEJ_ORDER if axis in known)
    settings, resolution = _imagej_calibration(picture)
    if picture.provenance:
        settings = settings | {
            "Info": provenance.appended(settings.get("Info", "").encode(), picture).decode()
        }
    # Each setting is one line of an ASCII header; the capitalised ones go into a binary tag.
    metadata = {
        key: _escaped(value) if isinstance(value, str) and key[:1].islower() else value
        for key, value in settings.items()
    }
    options: dict[str, Any] = {"metadata": metadata | {"axes": axes}}
    if resolution and min(resolution) > 0 and (picture.spacing or not picture.dpi):
        options |= {"resolution": resolution, "resolutionunit": "none"}
    return picture.pixels.transpose([known.index(axis) for axis in axes]), options


def _imagej_calibration(picture: Picture) -> tuple[dict[str, Any], tuple[float, float]]:
    """The input's settings, with the picture's voxel size if that is another."""
    settings, resolution = picture.native.get(IMAGEJ, ({}, (1.0, 1.0)))
    stated = with_imagej_metadata(picture, settings, resolution)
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


class _OmeOrigin(NamedTuple):
    xml: str
    axes: str


def with_ome_metadata(picture: Picture, xml: str) -> Picture:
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
        optics=_read_optics(root, image),
        native={**picture.native, OME: _OmeOrigin(xml, picture.axes)},
    )


def _image(root: Element) -> Element | None:
    """Any others have no pixels in a TIFF."""
    image = root.find("{*}Image/{*}Pixels/{*}TiffData/../..")
    return root.find("{*}Image/{*}Pixels/..") if image is None else image


def _spacing(pixels: Element) -> dict[str, float]:
    return {
        axis: micrometres
        for axis in "ZYX"
        if (size := positive(pixels.get(f"PhysicalSize{axis}")))
        and (micrometres := convert_length(size, pixels.get(f"PhysicalSize{axis}Unit", "µm"), "µm"))
    }


def ome_xml(picture: Picture, shape: tuple[int, ...], axes: str) -> bytes:
    """The OME-XML for `picture`, whose samples are stored with this shape and these axes."""
    origin = picture.native.get(OME)
    root = (
        _rewritten(origin, picture)
        if origin and origin.axes == picture.axes
        else _declared(picture, shape, axes)
    )
    # Readers recognise OME-XML by its last characters, which a namespace prefix would change.
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if picture.provenance and can_annotate(picture):
        _annotate(root, picture)
    root.set("xmlns", namespace.strip("{}"))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, encoding="us-ascii")


def can_annotate(picture: Picture) -> bool:
    """Schemas before that of 2016 keep annotations in another namespace, or have none for a mapping."""
    return OME not in picture.native or "Schemas/OME/2016-06" in picture.native[OME].xml


def _annotate(root: Element, picture: Picture) -> None:
    """Link the record to the one image, in a document whose tags have lost their namespace."""
    (image,) = root.findall("Image")
    if (annotations := root.find("StructuredAnnotations")) is None:
        root.insert(list(root).index(image) + 1, annotations := Element("StructuredAnnotations"))
    taken = {each.get("ID") for each in annotations}
    name = next(each for n in itertools.count() if (each := f"Annotation:jaxbid:{n}") not in taken)
    annotation = SubElement(annotations, "MapAnnotation", ID=name, Namespace="jaxbid/provenance")
    SubElement(annotation, "Description").text = provenance.HEADING
    pairs = SubElement(annotation, "Value")
    for key, value in provenance.entries(picture).items():
        SubElement(pairs, "M", K=key).text = value
    SubElement(image, "AnnotationRef", ID=name)


def _declared(picture: Picture, shape: tuple[int, ...], axes: str) -> Element:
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
    _write_optics(root, picture.optics)
    return root


def _rewritten(origin: _OmeOrigin, picture: Picture) -> Element:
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
    location = Element(f"{namespace}TiffData", IFD="0", PlaneCount=str(planes))
    pixels.insert(len(pixels.findall("{*}Channel")), location)
    return root


def _read_optics(root: Element, image: Element) -> Optics:
    settings = next(iter(image.findall("{*}ObjectiveSettings")), Element("None"))
    objectives = root.findall("{*}Instrument/{*}Objective")
    used = [each for each in objectives if each.get("ID") == settings.get("ID")] or objectives
    lens = used[0] if len(used) == 1 else Element("None")
    channels = image.findall("{*}Pixels/{*}Channel")
    modes = [channel.get("AcquisitionMode", "") for channel in channels]
    aperture = positive(lens.get("LensNA"))
    magnification = positive(lens.get("NominalMagnification"), _scan_head(root, lens, modes))

    def lengths(name: str, unit: str) -> list[float | None]:
        return [
            convert_length(positive(channel.get(name)) or 0.0, channel.get(f"{name}Unit", unit), unit)
            for channel in channels
        ]

    def is_in_sample(diameter: float | None) -> bool:
        return root.get("Creator") == "jaxbid" or (diameter or 0) < _LEAST_PINHOLE

    emission = lengths("EmissionWavelength", "nm")
    return Optics(
        mode=mode_of(modes),
        numerical_aperture=aperture,
        immersion_index=positive(settings.get("RefractiveIndex"))
        or index_of(settings.get("Medium"))
        or index_of(lens.get("Immersion")),
        emission=per_channel(emission),
        excitation=per_channel(lengths("ExcitationWavelength", "nm")),
        pinhole=per_channel(
            in_airy_units(
                diameter, airy_unit(wavelength, aperture), 1 if is_in_sample(diameter) else magnification
            )
            for diameter, wavelength in zip(lengths("PinholeSize", "µm"), emission, strict=True)
        ),
    )


def _scan_head(root: Element, lens: Element, modes: list[str]) -> float:
    """0 if it is unknown. Makers differ severalfold, so the usual pinhole is then the better guess."""
    if any("SpinningDis" in mode for mode in modes):
        return 1.0
    parts = [lens, *root.findall("{*}Instrument/{*}Microscope"), *root.findall("{*}Instrument/{*}Detector")]
    names = " ".join(part.get(key, "") for part in parts for key in ("Manufacturer", "Model"))
    return next((factor for signs, factor in _SCAN_HEADS.items() if re.search(signs, names, re.I)), 0.0)


def _write_optics(root: Element, optics: Optics) -> None:
    """Into a document of one image that has none yet. A pinhole gets the size of its image in the sample."""
    namespace, (image,) = root.tag.removesuffix("OME"), root.findall("{*}Image")
    if optics.numerical_aperture or optics.immersion_index:
        instrument = Element(f"{namespace}Instrument", ID="Instrument:0")
        lens = _given(ID="Objective:0", LensNA=optics.numerical_aperture)
        SubElement(instrument, f"{namespace}Objective", lens)
        root.insert(0, instrument)
        settings = _given(ID="Objective:0", RefractiveIndex=optics.immersion_index)
        # The schema wants these just before the pixels.
        image[-1:-1] = [
            Element(f"{namespace}InstrumentRef", ID="Instrument:0"),
            Element(f"{namespace}ObjectiveSettings", settings),
        ]
    channels = image.findall("{*}Pixels/{*}Channel")
    for number, channel in enumerate(channels):
        emission, excitation, pinhole = (
            values[number] if len(values) == len(channels) else None
            for values in (optics.emission, optics.excitation, optics.pinhole)
        )
        channel.attrib |= _given(
            AcquisitionMode=_MODES.get(optics.mode or ""),
            EmissionWavelength=emission,
            ExcitationWavelength=excitation,
            PinholeSize=(pinhole or 0) * (airy_unit(emission, optics.numerical_aperture) or 0),
        )


def _given(**attributes: str | float | None) -> dict[str, str]:
    return {name: str(value) for name, value in attributes.items() if value}
