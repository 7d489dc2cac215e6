"""The objective, the wavelengths and the pinholes in OME-XML."""

import re
from xml.etree.ElementTree import Element, SubElement

from jaxbid.io.lengths import convert_length
from jaxbid.io.optics import airy_unit, in_airy_units, index_of, mode_of, per_channel, positive
from jaxbid.io.picture import Optics

_MODES = {"widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy"}
# In micrometres. No pinhole is made smaller, so a smaller size is that of its image in the sample.
_LEAST_PINHOLE = 10
# What a scan head magnifies beyond the objective, by the names of its maker's instruments and lenses.
_SCAN_HEADS = {r"Leica|\bTCS\b|STELLARIS|\bDMI? ?\d|\bHCX? PL": 3.0, r"Nikon|\bCFI|Apo (λ|VC|Lambda)": 1.0}


def read(root: Element, image: Element) -> Optics:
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


def write(root: Element, optics: Optics) -> None:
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
