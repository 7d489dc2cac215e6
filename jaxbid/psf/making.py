"""What the option `psf` gives (files, arrays, grids, forms, shapes, `optics` or `stars`), and its arrays."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

import jaxbid
from jaxbid import io
from jaxbid.annotations import Window
from jaxbid.io.spelling import setting
from jaxbid.psf import optics, sampling, stars
from jaxbid.psf.grids import placed
from jaxbid.psf.optics import OpticsKeys
from jaxbid.psf.reading import OpenedPSF, PSFStack, grid_from_array, open_psf, psf_from_array, reading_of
from jaxbid.psf.sampling import Blur
from jaxbid.psf.stars import Stars

# By name: the class, the allowed numbers of parameters, and how to spell them.
_SHAPES = {
    "gaussian": ("GaussianPSF", (1, 2, 3), "gaussian:SIGMA or gaussian:Z,Y,X"),
    "disc": ("DiscPSF", (1,), "disc:RADIUS"),
    "moffat": ("MoffatPSF", (2,), "moffat:RADIUS,BETA"),
    "line": ("LinePSF", (2,), "line:LENGTH,ANGLE"),
    "airy": ("AiryPSF", (1,), "airy:RADIUS"),
}
_NAMED = re.compile(rf"[A-Za-z]{{2,}}:[^/\\]*|{'|'.join(_SHAPES)}|(?i:stars|optics(:.*)?)")


@dataclass(frozen=True)
class Formula:
    """A PSF that is rendered once the image's size is known."""

    # How messages name it.
    label: str
    # Called late, since it loads JAX.
    build: Callable[[], Any]
    is_volume: bool


GivenPSF = Formula | OpticsKeys | Stars | OpenedPSF


def load(given: Sequence[Any], *, as_is: bool) -> list[GivenPSF]:
    """One PSF for all channels, or one for each."""
    psfs: list[GivenPSF] = []
    for each in given:
        if isinstance(each, np.ndarray):
            psfs.append(psf_from_array(each))
        elif not isinstance(each, str | Path) and isinstance(each, jaxbid.Varying):
            centres = tuple(map(np.array, each.centres)) if each.centres else None
            psfs.append(grid_from_array(np.asarray(each.grid), centres))
        elif not isinstance(each, str | Path):
            psfs.append(_of_form(each))
        elif isinstance(each, str) and _NAMED.fullmatch(each) and not Path(each).is_file():
            psfs.append(_named(each))
        else:
            psfs += open_psf(Path(each), as_is=as_is)
    return psfs


def _of_form(form: Any) -> Formula:
    """Flat, as named shapes are, unless it has three widths or exists only as a volume."""
    return Formula(f"The {type(form).__name__}", lambda: form, 3 in (form.axes, np.size(form.reach())))


def _named(text: str) -> Formula | OpticsKeys | Stars:
    name, _, parameters = text.partition(":")
    name, label = "disc" if name.lower() == "disk" else name.lower(), setting("psf", text)
    if name == "optics":
        return OpticsKeys.parse(text)
    if text.lower() == "stars":
        return Stars()
    if name not in _SHAPES:
        raise ValueError(f"{label} is not a file, optics, stars, or one of the shapes {', '.join(_SHAPES)}.")
    kind, counts, spelling = _SHAPES[name]
    try:
        sizes = tuple(float(size) for size in parameters.split(","))
    except ValueError:
        sizes = ()
    lengths = sizes[:1] if name == "line" else sizes
    if len(sizes) not in counts or not all(map(math.isfinite, sizes)) or min(lengths) <= 0:
        raise ValueError(f"{label} should read {spelling}, with positive sizes in pixels.")
    if max(lengths) > io.MAX_PSF_SIZE:
        raise ValueError(f"{label} is over the limit of {io.MAX_PSF_SIZE} pixels.")
    arguments = (np.array(sizes),) if name == "gaussian" and len(sizes) > 1 else sizes
    return Formula(label, lambda: getattr(jaxbid, kind)(*arguments), is_volume=len(sizes) == 3)


def read_for(
    given: Sequence[GivenPSF], picture: io.Picture, letters: str, spacing: Sequence[float] | None
) -> tuple[list[GivenPSF], bool, list[str]]:
    """For an image with these axes: one PSF or one for each channel, whether they are 3-D, and notes."""
    lengths, notes = {axis: n for axis, n in zip(letters, picture.pixels.shape, strict=True) if n > 1}, []
    psfs: list[GivenPSF] = []
    for each in given:
        if isinstance(each, PSFStack):
            psfs += (read := each.read(reading_of(each, picture, letters, is_alone=len(given) == 1)))
            notes += [note for psf in read if isinstance(psf, io.Picture) for note in psf.notes]
        elif isinstance(each, OpticsKeys) and len(given) == 1:
            psfs += [each] * (lengths.get("C") or each.channels)
        else:
            psfs.append(each)

    def is_volume(psf: GivenPSF) -> bool:
        if isinstance(psf, OpticsKeys):
            return "Z" in lengths or ("Q" in lengths and len(spacing or "ZYX") == 3)
        if isinstance(psf, Stars):
            return "Z" in lengths
        if isinstance(psf, io.GridFile):
            return "Z" in psf.psfs.axes
        return psf.is_volume if isinstance(psf, Formula) else isinstance(psf, io.Picture) and "Z" in psf.axes

    if len(kinds := set(map(is_volume, psfs))) > 1:
        raise ValueError("The channels' PSFs must be all 3-D or all flat.")
    return psfs, True in kinds, notes


class Target(NamedTuple):
    """The part of a picture that a PSF is made for.

    Attributes:
        frame: The lengths of its axes of space by their letters, and `spacing` any given voxel size.
        channel: Its number among those that have PSFs of their own, and how many those are.
        light: Gives a window in linear light. What was not observed is NaN, and what is clipped infinite.
        sites: For a colour mosaic, gives the pixels of a window that were measured.
        place: How notes speak of it.
    """

    picture: io.Picture
    frame: Mapping[str, int]
    spacing: Mapping[str, float] | None
    channel: tuple[int, int]
    light: Callable[[Window], Float[np.ndarray, "..."]]
    sites: Callable[[Window], Bool[np.ndarray, "..."]] | None
    place: str


def made(psf: GivenPSF, target: Target, *, as_is: bool) -> tuple[Blur, list[str]]:
    """On the target's voxels and within its frame, with notes."""
    picture, frame, spacing = target.picture, tuple(target.frame.values()), target.spacing
    if isinstance(psf, io.Picture | io.GridFile):
        file = psf if isinstance(psf, io.Picture) else psf.psfs
        blur, notes = (file.pixels, []) if as_is else sampling.on_voxels_of(file, picture, spacing)
        if isinstance(psf, io.GridFile):
            blur, where = placed(psf, blur, picture, target.frame)
            notes = [*file.notes, *notes, *where]
    elif isinstance(psf, Formula):
        blur, notes = sampling.rendered(psf.build(), psf.label, frame), []
    elif isinstance(psf, OpticsKeys):
        form, first_depth, notes = optics.microscope(psf, picture, target.frame, spacing, *target.channel)
        if first_depth is not None:
            blur, note = optics.by_depth(form, first_depth, frame)
            notes.append(note)
        else:
            if psf.refined:
                form = jaxbid.refine_optics(target.light(next(stars.regions(frame))), form)
                notes.append(optics.refinement_note(form))
            blur = sampling.rendered(form, "The optics", frame)
    else:
        blur, notes = stars.measured(
            target.light, target.sites, frame, target.place and f" at {target.place}"
        )
    blur, cuts = sampling.framed(blur, frame)
    return blur, notes + cuts
