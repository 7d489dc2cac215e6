"""What the option `psf` gives: files, arrays, grids, forms, shapes with their sizes, `optics` or `stars`."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.files.preparing.kernels.optics import OpticsKeys
from jaxbid.files.preparing.kernels.stars import Stars
from jaxbid.io.spelling import setting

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


GivenPSF = Formula | OpticsKeys | Stars | io.OpenedPSF


def load(given: Sequence[Any], *, as_is: bool) -> list[GivenPSF]:
    """One PSF for all channels, or one for each."""
    psfs: list[GivenPSF] = []
    for each in given:
        if isinstance(each, np.ndarray):
            psfs.append(io.psf_from_array(each))
        elif not isinstance(each, str | Path) and isinstance(each, jaxbid.Varying):
            centres = tuple(map(np.array, each.centres)) if each.centres else None
            psfs.append(io.grid_from_array(np.asarray(each.grid), centres))
        elif not isinstance(each, str | Path):
            psfs.append(_of_form(each))
        elif isinstance(each, str) and _NAMED.fullmatch(each) and not Path(each).is_file():
            psfs.append(_named(each))
        else:
            psfs += io.open_psf(Path(each), as_is=as_is)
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
