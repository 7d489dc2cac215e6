"""The estimates of an image's parts, summed up as one result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxbid import io
from jaxbid.files.light import Curve
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.restoring.parts import Estimate, Index
from jaxbid.io.annotations import Float

# A stack reports the first of these that any of its parts has.
_WORST_FIRST = ("unreliable", "completed", "converged", "already_sharp")


class BurstFindings(NamedTuple):
    """`frames` is what `--json` says of each. One that was left out has a PSF of zeros."""

    psfs: Float[np.ndarray, "frames rows columns"]
    reference: int
    frames: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class RestoredImage:
    """`pixels` and `std` have the file's shape and units, and may be on disk. `noise_std` is linear."""

    pixels: Float[Any, "*shape"]
    std: Float[Any, "*shape"] | None
    psf: io.Picture
    gamma: Curve
    noise_std: float
    predicted_gain: float | None
    status: str
    notes: list[str]
    # If any part's blur changes over the frame.
    grids: io.GridStack | None = None
    # Those of the first part, as far as every part has as many.
    candidates: tuple[Any, ...] = ()
    burst: BurstFindings | None = None


def assemble(
    image: PreparedImage,
    pixels: Float[Any, "*shape"],
    std: Float[Any, "*shape"] | None,
    estimates: Mapping[Index, Estimate],
) -> RestoredImage:
    layout, notes, found = image.layout, list(image.notes), list(estimates.values())
    if len(found) < math.prod(layout.lengths(layout.looped)):
        notes.append("Planes without a single valid pixel were written as zero.")
    notes += [note for each in found for note in each.notes]
    along = [layout.looped.index(axis) for axis in image.psf_axes]
    distinct = {tuple(index[at] for at in along): each for index, each in estimates.items()}
    psfs = _stacked({index: each.psf for index, each in distinct.items()}, layout.lengths(image.psf_axes))
    psf = replace(blank_psf(image, psfs.shape[len(along) :]), pixels=psfs)
    statuses = {each.status for each in found}
    gains = [each.predicted_gain for each in found if each.predicted_gain is not None]
    return RestoredImage(
        pixels,
        std,
        psf=psf,
        gamma=found[0].gamma,
        noise_std=math.sqrt(sum(each.noise_std**2 for each in found) / len(found)),
        predicted_gain=round(float(np.mean(gains)), 2) if gains else None,
        status=next((word for word in _WORST_FIRST if word in statuses), min(statuses)),
        notes=list(dict.fromkeys(notes)),
        grids=_grids(distinct, image, psf.axes[: len(along)]),
        candidates=found[0].candidates[: min(len(each.candidates) for each in found)],
    )


def blank_psf(image: PreparedImage, shape: Index) -> io.Picture:
    """Zeros with the axes and the pixel size of the image's PSF, or stack of PSFs."""
    layout = image.layout
    spatial = "X" if len(shape) == 1 else "ZYX"[-len(shape) :]
    # A stack of flat PSFs must not be read back as one 3-D PSF.
    leading = "".join("C" if axis in "CS" else "T" for axis in layout.letters(image.psf_axes))
    # A size that was overridden is not the PSF's, which would be resampled by it when it is given back.
    sizes = {} if image.options.spacing else image.picture.spacing
    spacing = {axis: size for axis, size in sizes.items() if axis in spatial}
    pixels = np.zeros(layout.lengths(image.psf_axes) + shape, np.float32)
    return io.Picture(pixels, leading + spatial, spacing=spacing, unit=image.picture.unit)


def _stacked(psfs: Mapping[Index, Float[np.ndarray, "..."]], lengths: Index) -> Float[np.ndarray, "..."]:
    """PSFs of different sizes in one array, each with its origin at the common `shape // 2`."""
    shape = tuple(max(sides) for sides in zip(*(psf.shape for psf in psfs.values()), strict=True))
    stack = np.zeros(lengths + shape, np.float32)
    for index, psf in psfs.items():
        starts = [whole // 2 - own // 2 for whole, own in zip(shape, psf.shape, strict=True)]
        window = tuple(slice(start, start + own) for start, own in zip(starts, psf.shape, strict=True))
        stack[index][window] = psf
    return stack


def _grids(estimates: Mapping[Index, Estimate], image: PreparedImage, leading: str) -> io.GridStack | None:
    """Each at the centres of all, which changes none. A single PSF fills its grid."""
    if not (found := [each.grid.centres for each in estimates.values() if each.grid]):
        return None
    centres = tuple(np.unique(np.concatenate(along)) for along in zip(*found, strict=True))
    cells, layout = tuple(map(len, centres)), image.layout
    grids = {
        index: each.grid.at(centres).psfs if each.grid else np.broadcast_to(each.psf, cells + each.psf.shape)
        for index, each in estimates.items()
    }
    psfs = _stacked(grids, layout.lengths(image.psf_axes))
    return io.GridStack(psfs, leading, centres, layout.lengths(layout.spatial))
