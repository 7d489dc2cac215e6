"""The image's voxel size in the unit of a PSF, and a PSF file on those voxels."""

import math
from collections.abc import Mapping

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float
from jaxbid.io.psf.resampling import resampled, with_odd_sides
from jaxbid.io.spelling import option

# A usual pixel in micrometres, by which sizes in nanometres are told from those in micrometres.
USUAL_PIXEL = 0.5
# Sizes that differ by less are the same size, rounded differently.
_TOLERANCE = 0.02
# A PSF's voxels may be this many times finer, or coarser, than the image's. Beyond that, one of the two
# calibrations is more likely a program's default than a fact.
_FINEST, _COARSEST = 40, 4.01


def voxel_size(
    picture: io.Picture, given: Mapping[str, float] | None, unit: str, usual: float
) -> dict[str, float]:
    """By axis, in `unit`. `given` sizes have no unit, and get the one that brings them nearest to `usual`."""
    if given is None:
        sizes = {axis: io.convert_length(size, picture.unit, unit) for axis, size in picture.spacing.items()}
        return {axis: size for axis, size in sizes.items() if size}
    factors = [io.convert_length(1.0, each, unit) for each in ("um", "nm", picture.unit, unit)]
    factor = min(filter(None, factors), key=lambda each: abs(math.log(each * given["X"] / usual)))
    return {axis: factor * size for axis, size in given.items()}


def on_voxels_of(
    psf: io.Picture, picture: io.Picture, given: Mapping[str, float] | None
) -> tuple[Float[np.ndarray, "..."], list[str]]:
    """The PSF's values on the image's voxels, whose sizes may be `given`, and notes."""
    own = {axis: size for axis, size in psf.spacing.items() if axis in psf.axes}
    sizes = voxel_size(picture, given, psf.unit, own["X"]) if "X" in own else {}
    if sizes and given and given["X"] == 1:
        # Such as 3,1,1, which gives only the ratios.
        pixel = voxel_size(picture, None, psf.unit, 1).get("X", own["X"])
        sizes = {axis: pixel * size for axis, size in given.items()}
    steps = {axis: sizes[axis] / size for axis, size in own.items() if axis in sizes}
    steps = {axis: step for axis, step in steps.items() if abs(step - 1) > _TOLERANCE}
    if any(not 1 / _COARSEST < step < _FINEST for step in steps.values()):
        return psf.pixels, [
            f"The PSF's voxels ({_spelled(own, psf)}) and the image's ({_spelled(sizes, psf)}) differ too "
            "much for both to be right, so the PSF was not resampled."
        ]
    notes = []
    if steps:
        notes.append(f"The PSF was resampled from voxels of {_spelled(own, psf)} to {_spelled(sizes, psf)}.")
    # Beside an oversampling, a pixel scale may be that of the detector.
    if not {"X", "Y"} & set(steps) and abs((factor := psf.native.get("oversampling", 1)) - 1) > _TOLERANCE:
        steps |= {"Y": factor, "X": factor}
        notes.append(f"The PSF is oversampled {factor:.4g} times, and was binned to the image's pixels.")
    if not steps:
        return psf.pixels, []
    notes[-1] = f"{notes[-1][:-1]}; {option('raw_psf')} keeps it as it is."
    is_effective = psf.native.get("is_effective", False)
    values = with_odd_sides(psf.pixels) if is_effective else psf.pixels
    return resampled(values, [steps.get(axis, 1) for axis in psf.axes], is_effective=is_effective), notes


def _spelled(sizes: Mapping[str, float], psf: io.Picture) -> str:
    return f"{' x '.join(f'{sizes[axis]:.4g}' for axis in psf.axes if axis in sizes)} {psf.unit}".strip()
