"""Which axes the blur acts along, and which are gone through one by one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxbid import io
from jaxbid.files.preparing.kernels.voxels import USUAL_PIXEL, voxel_size
from jaxbid.io.annotations import Shaped
from jaxbid.io.spelling import option, setting


class Role(NamedTuple):
    """What the given PSFs say about the axes. There are none if the PSF is to be estimated."""

    number: int
    is_volume: bool
    # Whether each part has its own, as when they are measured in it.
    is_own: bool = False


@dataclass(frozen=True)
class Layout:
    """Positions of axes in the file's array. A part is what one restoration sees."""

    axes: str
    shape: tuple[int, ...]
    looped: tuple[int, ...]
    spatial: tuple[int, ...]
    # The colour axis, if its samples share one PSF.
    colour: tuple[int, ...]
    # The looped axis that picks among several given PSFs.
    psf_axis: int | None
    has_own_psfs: bool = False

    def arranged(self, array: Shaped[Any, "..."]) -> Shaped[Any, "..."]:
        """A view with the looped axes first, so that indexing those gives a part."""
        return array.transpose(self.looped + self.spatial + self.colour)

    def which_psf(self, part: Sequence[int]) -> int:
        if self.has_own_psfs and self.looped:
            return int(np.ravel_multi_index(tuple(part), self.lengths(self.looped)))
        return 0 if self.psf_axis is None else part[self.looped.index(self.psf_axis)]

    def letters(self, positions: Sequence[int]) -> str:
        return "".join(self.axes[position] for position in positions)

    def lengths(self, positions: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.shape[position] for position in positions)


def choose(picture: io.Picture, override: str | None, psfs: Role) -> Layout:
    shape = picture.pixels.shape
    axes = named(picture, override) if override else _explained(picture, psfs)
    volume = not psfs.number or psfs.is_volume
    # A lone plane is a stack of one, but several may be a volume under a wrong label.
    is_stack = any(n > 1 and axis in "TCQ" for axis, n in zip(axes, shape, strict=True))
    if psfs.is_volume and "Z" not in axes and is_stack:
        raise ValueError(
            f"The PSF is 3-D but the image ({axes}) has no Z axis; "
            f"pass {option('axes')}, or a flat {option('psf')} per channel."
        )
    candidates = [axes.index(axis) for axis in ("ZYX" if volume else "YX") if axis in axes]
    spatial = tuple(position for position in candidates if shape[position] > 1) or tuple(candidates[-1:])

    psf_axis = None
    if psfs.number > 1:
        channels = [position for position, axis in enumerate(axes) if axis in "CS"]
        psf_axis = next((position for position in channels if shape[position] == psfs.number), None)
        if psf_axis is None:
            count = shape[channels[0]] if channels else 1
            raise ValueError(f"There are {psfs.number} PSFs for an image ({axes}) with {count} channel(s).")
    shared = () if psfs.is_own else range(len(axes))
    colour = tuple(position for position in shared if axes[position] == "S" and position != psf_axis)
    looped = tuple(position for position in range(len(axes)) if position not in spatial + colour)
    return Layout(axes, shape, looped, spatial, colour, psf_axis, psfs.is_own)


def named(picture: io.Picture, override: str | None) -> str:
    """The axes as the user names them, or else the file."""
    if not override:
        return picture.axes
    if len(override) != len(picture.axes):
        shape = io.describe_shape(picture.pixels.shape)
        raise ValueError(f"{setting('axes', override)} names {len(override)} axes, but the image is {shape}.")
    # Users say C for both kinds of channel; the file knows which are the colours of one exposure.
    return "".join(
        "S" if (new, old) == ("C", "S") else new for new, old in zip(override, picture.axes, strict=True)
    )


def _explained(picture: io.Picture, psfs: Role) -> str:
    """The file's axes, with an unlabelled one named where the PSF leaves only one reading."""
    axes, shape = picture.axes, picture.pixels.shape
    unknown = [position for position, axis in enumerate(axes) if axis == "Q" and shape[position] > 1]
    if not unknown:
        return axes

    def naming(letter: str) -> str:
        return axes[: unknown[0]] + letter + axes[unknown[0] + 1 :]

    if psfs.is_volume:
        if len(unknown) == 1 and "Z" not in axes:
            return naming("Z")
    elif (psfs.number > 1 or psfs.is_own) and len(unknown) == 1 and not {"C", "S"} & set(axes):
        return naming("C")
    # Under a flat PSF it does not matter what the planes are, as long as they are the last two axes.
    elif psfs.number and not (picture.format == "NumPy" and axes[-1] == "X" and shape[-1] < min(shape[:-1])):
        return axes
    tail = axes.replace("Q", "").replace("S", "C")
    volume, planes = (lead.rjust(len(axes), "T") for lead in ("Z" + tail.replace("Z", ""), tail))
    raise ValueError(
        f"The file does not say what the axes of its {io.describe_shape(shape)} array are; "
        f"pass {option('axes')}, such as {volume} for a volume or {planes} for separate planes."
    )


def relabelled(picture: io.Picture, layout: Layout, override: str | None) -> io.Picture:
    """The picture to write: under the user's axes, unless those would rearrange its pages."""
    return replace(picture, axes=layout.axes) if override and _has_same_pages(picture, layout) else picture


def calibrated(picture: io.Picture, layout: Layout, override: Sequence[float] | None) -> io.Picture:
    """The picture to write, with the user's voxel size, unless it is of the sky or of other pages."""
    given = given_spacing(layout, override)
    if not given or picture.unit == "arcsec" or not _has_same_pages(picture, layout):
        return picture
    if given["X"] != 1:
        return replace(picture, spacing=voxel_size(picture, given, "µm", USUAL_PIXEL), unit="µm")
    # These are only ratios, and need the file's pixel to become lengths.
    if pixel := picture.spacing.get("X"):
        return replace(picture, spacing={axis: pixel * ratio for axis, ratio in given.items()})
    return picture


def _has_same_pages(picture: io.Picture, layout: Layout) -> bool:
    return all(layout.axes.find(axis) == picture.axes.find(axis) for axis in "YXS")


def given_spacing(layout: Layout, override: Sequence[float] | None) -> dict[str, float] | None:
    letters = [axis for axis in "ZYX" if axis in layout.axes]
    if override and len(override) != len(letters):
        raise ValueError(
            f"{option('spacing')} needs one size for each of the image's axes {','.join(letters)}."
        )
    return dict(zip(letters, override, strict=True)) if override else None


def spacing(
    picture: io.Picture, layout: Layout, override: Sequence[float] | None
) -> tuple[float | int, ...] | None:
    """The voxel size along the axes that the blur acts on, if it is known for all of them."""
    sizes = given_spacing(layout, override) or picture.spacing
    wanted = layout.letters(layout.spatial)
    return tuple(sizes[axis] for axis in wanted) if all(axis in sizes for axis in wanted) else None


def spread(extra: io.Picture, layout: Layout, keyword: str) -> Shaped[Any, "..."]:
    """A mask or a noise map in the image's shape; one plane or volume serves all the others."""
    values = extra.pixels
    if "S" in extra.axes and values.shape != layout.shape:
        values = values.max(axis=extra.axes.index("S"))
    for letters in (layout.axes, layout.axes.replace("S", ""), "ZYX", "YX"):
        kept = [position for position, axis in enumerate(layout.axes) if axis in letters]
        if values.shape == layout.lengths(kept):
            others = [position for position in range(len(layout.axes)) if position not in kept]
            return np.broadcast_to(np.expand_dims(values, others), layout.shape)
    sizes = io.describe_shape(values.shape), io.describe_shape(layout.shape)
    raise ValueError(f"The {option(keyword)} image ({sizes[0]}) does not match the image ({sizes[1]}).")
