"""What each dimension of a `DataArray` is to a restoration."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbid.restore.labelled import is_labelled, names

Names = tuple[Hashable, ...]


@dataclass(frozen=True)
class Dimensions:
    """A part is what one restoration sees. Names are in the image's order.

    Attributes:
        blurred: Those along which the blur acts.
        channel: The one whose items share a PSF, if any.
        frame: The one that counts the frames of a burst, if any.
        looped: Those that count the parts.
    """

    blurred: Names
    channel: Names
    frame: Names
    looped: Names


def letter(array: Any, name: Hashable) -> str:
    """By its name, or else by what its coordinate holds."""
    if (named := names.letter(name)) != "Q" or name not in array.coords:
        return named
    coordinate = array.coords[name]
    if (stated := coordinate.attrs.get("axis")) in ("X", "Y", "Z", "T"):
        return stated
    return {"M": "T", "m": "T", "U": "C", "S": "C", "O": "C", "T": "C"}.get(coordinate.dtype.kind, "Q")


def choose(image: Any, psf: Any, sizes: Sequence[Any], channel_axis: Any, frame_axis: Any) -> Dimensions:
    """`sizes` are the arguments that may have an item for each blurred dimension."""
    frame, channel = _named(image, "frame_axis", frame_axis), _named(image, "channel_axis", channel_axis)
    if frame and frame == channel:
        raise ValueError(f"The dimension {frame[0]!r} cannot count both the frames and the channels.")
    letters = {name: letter(image, name) for name in image.dims if name not in frame + channel}
    if is_labelled(psf):
        require_within(image, psf, "PSF")
        blurred = tuple(_usual({name: kind for name, kind in letters.items() if name in psf.dims}))
    else:
        blurred = _by_names(letters, image, _count(psf, sizes, is_burst=bool(frame)))
    if not blurred:
        raise ValueError(f"None of the dimensions {image.dims} is left for the blur to act along.")
    rest = [name for name in letters if name not in blurred]
    channel = channel or tuple(name for kind in "CS" for name in rest if letters[name] == kind)[-1:]
    # Channels that have their own PSFs are restored one by one.
    channel = () if is_labelled(psf) and set(channel) & set(psf.dims) else channel
    looped = tuple(name for name in image.dims if name not in blurred + channel + frame)
    return Dimensions(blurred, channel, frame, looped)


def require_within(image: Any, array: Any, what: str) -> None:
    if foreign := [name for name in array.dims if name not in image.dims]:
        raise ValueError(
            f"The {what} has the dimension {foreign[0]!r}, which is not among the image's {image.dims}; "
            "rename it, or give a plain array."
        )


def _named(image: Any, keyword: str, axis: Any) -> Names:
    if axis is None:
        return ()
    if isinstance(axis, int | np.integer) and -image.ndim <= axis < image.ndim:
        return (image.dims[axis],)
    if axis not in image.dims:
        raise ValueError(f"{keyword} is {axis!r}, but the image's dimensions are {image.dims}.")
    return (axis,)


def _space(letters: dict[Hashable, str]) -> list[Hashable]:
    """All that may be space. Without any, this is a signal in time or a spectrum."""
    space = [name for name, kind in letters.items() if kind in "ZYXQ"]
    return space or [name for kind in "SCT" for name in letters if letters[name] == kind][-1:]


def _usual(letters: dict[Hashable, str]) -> list[Hashable]:
    """Beside rows and columns, only what is named as depth is space."""
    is_plane = {"Y", "X"} <= set(letters.values())
    return [name for name in _space(letters) if not (is_plane and letters[name] == "Q")]


def _count(psf: Any, sizes: Sequence[Any], *, is_burst: bool) -> int | None:
    """How many dimensions the arguments say that the blur acts along."""
    if is_burst:
        return 2
    if psf is not None:
        count = np.ndim(getattr(psf, "grid", psf))
        return count // 2 if hasattr(psf, "grid") or count in (4, 6) else count
    return next((len(each) for each in sizes if isinstance(each, Mapping) or np.ndim(each)), None)


def _by_names(letters: dict[Hashable, str], image: Any, count: int | None) -> Names:
    if count is None:
        usual = _usual(letters)
        return tuple(name for name in usual if image.sizes[name] > 1) or tuple(usual[-1:])
    space = _space(letters)
    if count > len(space):
        raise ValueError(
            f"The PSF or the sizes have {count} axes, but of the dimensions {image.dims} only "
            f"{tuple(space)} can be space. For a PSF per channel or time point, give a DataArray."
        )
    # The likeliest last.
    ranked = sorted(
        space, key=lambda name: (letters[name] != "Q", image.sizes[name] > 1, "ZYX".find(letters[name]))
    )
    return tuple(name for name in space if name in ranked[len(space) - count :])
