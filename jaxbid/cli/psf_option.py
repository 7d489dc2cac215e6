"""What `--psf` names: a file, or a shape with its sizes."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import jaxbid
from jaxbid import io

if TYPE_CHECKING:
    from jaxtyping import Float

# By name: the class, the allowed numbers of parameters, and how to spell them.
_SHAPES = {
    "gaussian": ("GaussianPSF", (1, 2, 3), "gaussian:SIGMA or gaussian:Z,Y,X"),
    "disc": ("DiscPSF", (1,), "disc:RADIUS"),
    "moffat": ("MoffatPSF", (2,), "moffat:RADIUS,BETA"),
    "line": ("LinePSF", (2,), "line:LENGTH,ANGLE"),
    "airy": ("AiryPSF", (1,), "airy:RADIUS"),
}
# Pixel sizes that differ by less are the same size, rounded differently.
_SPACING_TOLERANCE = 0.02
# A shape may be cut to the image's size if that loses less than this share of its light.
_WINGS = 0.05
_MAX_RENDERED_SAMPLES = 2**27


@dataclass(frozen=True)
class Shape:
    text: str
    name: str
    sizes: tuple[float, ...]

    @property
    def per_axis(self) -> bool:
        return self.name == "gaussian" and len(self.sizes) > 1


GivenPSF = Shape | io.Picture


def load(texts: Sequence[str], *, as_is: bool) -> list[GivenPSF]:
    """One PSF for all channels, or one for each."""
    psfs: list[GivenPSF] = []
    for text in texts:
        named = re.fullmatch(r"([A-Za-z]{2,}):([^/\\]*)", text) or re.fullmatch(
            f"({'|'.join(_SHAPES)})()", text
        )
        if named and not Path(text).exists():
            psfs.append(_shape(text, named[1].lower(), named[2]))
        else:
            psfs += io.read_psf(Path(text), as_is=as_is)
    if len({is_volume(psf) for psf in psfs}) > 1:
        raise ValueError("The channels' PSFs must be all 3-D or all flat.")
    return psfs


def _shape(text: str, name: str, parameters: str) -> Shape:
    name = "disc" if name == "disk" else name
    if name not in _SHAPES:
        raise ValueError(f"--psf {text} is neither a file nor one of the shapes {', '.join(_SHAPES)}.")
    _, counts, spelling = _SHAPES[name]
    try:
        sizes = tuple(float(size) for size in parameters.split(","))
    except ValueError:
        sizes = ()
    lengths = sizes[:1] if name == "line" else sizes
    if len(sizes) not in counts or not all(map(math.isfinite, sizes)) or min(lengths) <= 0:
        raise ValueError(f"--psf {text} should read {spelling}, with positive sizes in pixels.")
    if max(lengths) > io.MAX_PSF_SIZE:
        raise ValueError(f"--psf {text} is over the limit of {io.MAX_PSF_SIZE} pixels.")
    return Shape(text, name, sizes)


def is_volume(psf: GivenPSF) -> bool:
    return (psf.per_axis and len(psf.sizes) == 3) if isinstance(psf, Shape) else psf.pixels.ndim == 3


def as_array(psf: GivenPSF, axes: str, image_shape: Sequence[int]) -> Float[np.ndarray, "..."]:
    """The PSF for an image whose spatial axes have these letters and lengths."""
    array = _rendered(psf, image_shape) if isinstance(psf, Shape) else psf.pixels
    if len(axes) == 1 and array.size == max(array.shape):
        array = array.ravel()  # A signal's PSF may be a row or a column.
    array = array.reshape((1,) * (len(axes) - array.ndim) + array.shape)
    if array.ndim > len(axes) or any(n > limit for n, limit in zip(array.shape, image_shape, strict=True)):
        sizes = io.describe_shape(array.shape), io.describe_shape(image_shape)
        raise ValueError(f"The PSF ({sizes[0]}) is larger than the image ({sizes[1]}).")
    return array


def _rendered(shape: Shape, image_shape: Sequence[int]) -> Float[np.ndarray, "..."]:
    import equinox as eqx

    if shape.name == "line" and len(image_shape) == 1:
        raise ValueError(f"--psf {shape.text} has an angle, so it needs a 2-D image.")
    kind = getattr(jaxbid, _SHAPES[shape.name][0])
    if shape.per_axis:
        form, extents = kind(np.array(shape.sizes)), [kind(size).extent() for size in shape.sizes]
    else:
        form = kind(*shape.sizes)
        extents = [form.extent()] * len(image_shape)
    support = tuple(min(extent, io.MAX_PSF_SIZE) for extent in extents)
    if math.prod(support) > _MAX_RENDERED_SAMPLES:
        raise ValueError(f"--psf {shape.text} is too large to hold in memory.")
    # One program compiles far sooner than each of its operations alone.
    full = np.asarray(eqx.filter_jit(kind.render)(form, support))
    if full.ndim != len(image_shape):
        return full
    # Smooth shapes have no edge, and a shallow stack should not be refused for their faint wings.
    margins = [max(0, (n - limit + 1) // 2) for n, limit in zip(full.shape, image_shape, strict=True)]
    cut = full[tuple(slice(margin, n - margin) for margin, n in zip(margins, full.shape, strict=True))]
    return cut if cut.sum() >= (1 - _WINGS) * full.sum() else full


def spacing_notes(psf: GivenPSF, image: io.Picture) -> list[str]:
    """A warning if the PSF was recorded with other pixels than the image."""
    if isinstance(psf, Shape):
        return []
    for axis in psf.axes[::-1]:
        size = io.convert_length(psf.spacing.get(axis, 0.0), psf.unit, image.unit)
        if size and axis in image.spacing and abs(size / image.spacing[axis] - 1) > _SPACING_TOLERANCE:
            return [
                f"The PSF's pixel size along {axis} is {size:.4g} {image.unit} but the image's is "
                f"{image.spacing[axis]:.4g} {image.unit}; the PSF was not resampled."
            ]
    return []
