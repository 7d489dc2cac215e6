"""Leica LIF, through liffile. Each image of the project is a series."""

import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import liffile

from jaxbid.io.calibration import convert_length, index_of, ordered_stack, per_channel, positive
from jaxbid.io.errors import check_header, check_series, series_notes
from jaxbid.io.picture import Optics, Picture

# Sweeps of the emission and of the excitation are channels.
_AXES = {"λ": "C", "Λ": "C", "M": "tile", "A": "rotation", "L": "loop"}
_SPATIAL = {"1": "X", "2": "Y", "3": "Z"}


class _Detector(NamedTuple):
    name: str = ""
    emission: float | None = None
    excitation: float | None = None


def read(path: Path, series: int | None) -> Picture:
    with liffile.LifFile(path) as file:
        check_series(series, len(file.images))
        image: Any = file.images[series or 0]
        check_header(image.shape, image.dtype)
        pixels, count = image.asarray(), len(file.images)
        description = image.xml_element.find("Data/Image")
        channels = _swept(image, _channels(description, image.sizes))
        depths = [int(each.get("Resolution", 0)) for each in description.iter("ChannelDescription")]
        times = image.coords.get("T", ())
        return ordered_stack(
            pixels,
            ["C" if axis.startswith("C") else _AXES.get(axis) or axis for axis in image.dims],
            max(depths, default=0),
            spacing=_spacing(description),
            interval=positive(times[1] - times[0]) if len(times) > 1 else None,
            names=[channel.name for channel in channels],
            optics=_optics(description, channels),
            notes=series_notes(series, count),
        )


def _spacing(description: Element) -> dict[str, float | None]:
    """A length reaches from the first sample to the last."""
    return {
        axis: convert_length(abs(float(each.get("Length", 0))) / steps, each.get("Unit", ""), "µm")
        for each in description.iter("DimensionDescription")
        if (axis := _SPATIAL.get(each.get("DimID", "")))
        and (steps := int(each.get("NumberOfElements", 1)) - 1)
    }


def _channels(description: Element, sizes: dict[str, int]) -> list[_Detector]:
    """One for each active detector of each scan in the sequence, or for each filter of a camera."""
    main = description.findall("Attachment/ATLConfocalSettingDefinition")
    scans = description.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    cameras = description.findall("Attachment/ATLCameraSettingDefinition//WideFieldChannelInfo")
    readings = (
        [channel for scan in scans for channel in _detected(scan, main)],
        [channel for scan in main for channel in _detected(scan, main)],
        [
            _Detector(each.get("UserDefName", ""), positive(each.get("EmissionWavelength")))
            for each in cameras
        ],
    )
    count = math.prod(n for axis, n in sizes.items() if axis.startswith("C"))
    return next((channels for channels in readings if len(channels) == count), [_Detector()] * count)


def _detected(scan: Element, main: list[Element]) -> list[_Detector]:
    bands = {
        band.get("Channel"): band for each in (*main, scan) for band in each.findall("Spectro/MultiBand")
    }
    lines = [
        float(line.get("LaserLine", 0))
        for line in scan.findall("AotfList/Aotf/LaserLineSetting")
        if positive(line.get("IntensityDev"))
    ]
    channels = []
    for detector in scan.findall("DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element("None"))
        left, right = (positive(band.get(edge)) or 0 for edge in ("LeftWorld", "RightWorld"))
        name = band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name", "")
        excitation = max((line for line in lines if line < left), default=None)
        channels.append(_Detector(name, (left + right) / 2 or None, excitation))
    return channels


def _swept(image: Any, detectors: list[_Detector]) -> list[_Detector]:
    """The channels in their merged order, where a wavelength was swept."""
    sweeps = {"λ": "emission", "Λ": "excitation"}
    if not sweeps.keys() & set(image.dims):
        return detectors
    axes = [axis for axis in image.dims if axis in sweeps or axis.startswith("C")]
    channels = []
    for index in itertools.product(*(range(image.sizes[axis]) for axis in axes)):
        place = dict(zip(axes, index, strict=True))
        found = {
            field: round(1e9 * float(image.coords[axis][place[axis]]), 1)
            for axis, field in sweeps.items()
            if axis in place and axis in image.coords
        }
        name = ", ".join(f"{field} {nanometres:g} nm" for field, nanometres in found.items())
        channels.append(detectors[place.get("C", 0)]._replace(name=name, **found))
    return channels


def _optics(description: Element, channels: list[_Detector]) -> Optics:
    confocal = description.findall("Attachment/ATLConfocalSettingDefinition")
    camera = description.findall("Attachment/ATLCameraSettingDefinition")
    # LAS AF, the older program, lists its settings as records.
    settings = {
        record.get("Attribute") or record.get("Identifier"): record.get("Variant")
        for record in (*description.iter("FilterSettingRecord"), *description.iter("ScannerSettingRecord"))
    } | next((each.attrib for each in confocal + camera), {})
    airy = positive(settings.get("PinholeAiry") or settings.get("dblPinholeAiry"))
    reference = positive(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    return Optics(
        mode="confocal" if confocal or airy else "widefield" if camera else None,
        numerical_aperture=positive(settings.get("NumericalAperture")),
        immersion_index=positive(settings.get("RefractionIndex")) or index_of(settings.get("Immersion")),
        emission=per_channel(channel.emission for channel in channels),
        excitation=per_channel(channel.excitation for channel in channels),
        pinhole=per_channel(
            airy * reference / channel.emission if airy and reference and channel.emission else airy
            for channel in channels
        ),
    )
