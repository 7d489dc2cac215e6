"""Nikon ND2, through the library of that name. Each stage position is a series."""

from pathlib import Path
from typing import Any

import nd2
import numpy as np

from jaxbid.io.calibration import airy_unit, in_airy_units, ordered_stack, per_channel, positive
from jaxbid.io.errors import check_header, check_series, series_notes
from jaxbid.io.picture import Optics, Picture


def read(path: Path, series: int | None) -> Picture:
    with nd2.ND2File(path) as file:
        positions = file.sizes.get("P", 1)
        check_series(series, positions)
        check_header([n for axis, n in file.sizes.items() if axis != "P"], file.dtype)
        pixels = file.asarray(series or 0)
        # The oldest files, which hold JPEG 2000, have no such description.
        channels = [] if file.is_legacy else file.metadata.channels or []
        loops: list[Any] = file.experiment
        periods = [loop.parameters.periodMs for loop in loops if loop.type == "TimeLoop"]
        return ordered_stack(
            # Colours are stored blue first.
            np.flip(pixels, list(file.sizes).index("S")) if file.sizes.get("S") == 3 else pixels,
            list(file.sizes),
            file.attributes.bitsPerComponentSignificant,
            spacing=_spacing(channels[0].volume) if channels else {},
            interval=positive(periods[0], 1e-3) if periods else None,
            names=[each.channel.name for each in channels],
            optics=_optics(channels) if channels else Optics(),
            notes=series_notes(series, positions),
        )


def _spacing(volume: Any) -> dict[str, float]:
    sizes = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    return {axis: size for axis, size, is_calibrated in sizes if is_calibrated}


def _optics(channels: list[Any]) -> Optics:
    lens = channels[0].microscope
    aperture = positive(lens.objectiveNumericalAperture)
    flags = {flag for each in channels for flag in each.microscope.modalityFlags}
    is_confocal = any("Confocal" in flag for flag in flags)
    is_widefield = "camera" in flags or not flags - {"fluorescence", "brightfield"}
    # The diameter is the pinhole's own, and Nikon's scan heads add no magnification.
    pinholes = (
        in_airy_units(
            positive(each.microscope.pinholeDiameterUm),
            airy_unit(positive(each.channel.emissionLambdaNm), aperture),
            positive(lens.objectiveMagnification),
        )
        for each in channels
    )
    return Optics(
        mode="confocal" if is_confocal else "widefield" if flags and is_widefield else None,
        numerical_aperture=aperture,
        immersion_index=positive(lens.immersionRefractiveIndex),
        emission=per_channel(each.channel.emissionLambdaNm for each in channels),
        excitation=per_channel(each.channel.excitationLambdaNm for each in channels),
        pinhole=per_channel(pinholes) if is_confocal else (),
    )
