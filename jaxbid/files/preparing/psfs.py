"""What the option `psf` gives: files, arrays, forms, or the names of shapes with their sizes."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.io.annotations import Float
from jaxbid.io.spelling import setting

# By name: the class, the allowed numbers of parameters, and how to spell them.
_SHAPES = {
    "gaussian": ("GaussianPSF", (1, 2, 3), "gaussian:SIGMA or gaussian:Z,Y,X"),
    "disc": ("DiscPSF", (1,), "disc:RADIUS"),
    "moffat": ("MoffatPSF", (2,), "moffat:RADIUS,BETA"),
    "line": ("LinePSF", (2,), "line:LENGTH,ANGLE"),
    "airy": ("AiryPSF", (1,), "airy:RADIUS"),
}
_NAMED = re.compile(rf"[A-Za-z]{{2,}}:[^/\\]*|{'|'.join(_SHAPES)}")
# Pixel sizes that differ by less are the same size, rounded differently.
_SPACING_TOLERANCE = 0.02
# A shape may be cut to the image's size if that loses less than this share of its light.
_WINGS = 0.05
_MAX_RENDERED_SAMPLES = 2**27


@dataclass(frozen=True)
class Formula:
    """A PSF that is rendered once the image's size is known."""

    # How messages name it.
    label: str
    # Called late, since it loads JAX.
    build: Callable[[], Any]
    is_volume: bool


GivenPSF = Formula | io.Picture


def load(given: Sequence[Any], *, as_is: bool) -> list[GivenPSF]:
    """One PSF for all channels, or one for each."""
    psfs: list[GivenPSF] = []
    for each in given:
        if isinstance(each, np.ndarray):
            psfs.append(io.psf_from_array(each))
        elif not isinstance(each, str | Path):
            psfs.append(_of_form(each))
        elif isinstance(each, str) and _NAMED.fullmatch(each) and not Path(each).exists():
            psfs.append(_named(each))
        else:
            psfs += io.read_psf(Path(each), as_is=as_is)
    if len({is_volume(psf) for psf in psfs}) > 1:
        raise ValueError("The channels' PSFs must be all 3-D or all flat.")
    return psfs


def _of_form(form: Any) -> Formula:
    """Flat, as named shapes are, unless it has three widths or exists only as a volume."""
    return Formula(f"The {type(form).__name__}", lambda: form, 3 in (form.axes, np.size(form.reach())))


def _named(text: str) -> Formula:
    name, _, parameters = text.partition(":")
    name, label = "disc" if name.lower() == "disk" else name.lower(), setting("psf", text)
    if name not in _SHAPES:
        raise ValueError(f"{label} is neither a file nor one of the shapes {', '.join(_SHAPES)}.")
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


def is_volume(psf: GivenPSF) -> bool:
    return psf.is_volume if isinstance(psf, Formula) else psf.pixels.ndim == 3


def as_array(psf: GivenPSF, image_shape: Sequence[int]) -> Float[np.ndarray, "..."]:
    """The PSF for an image whose spatial axes have these lengths."""
    array, axes = _rendered(psf, image_shape) if isinstance(psf, Formula) else psf.pixels, len(image_shape)
    if axes == 1 and array.size == max(array.shape):
        array = array.ravel()  # A signal's PSF may be a row or a column.
    array = array.reshape((1,) * (axes - array.ndim) + array.shape)
    if array.ndim > axes or any(n > limit for n, limit in zip(array.shape, image_shape, strict=True)):
        sizes = io.describe_shape(array.shape), io.describe_shape(image_shape)
        raise ValueError(f"The PSF ({sizes[0]}) is larger than the image ({sizes[1]}).")
    return array


def _rendered(formula: Formula, image_shape: Sequence[int]) -> Float[np.ndarray, "..."]:
    """A job's fingerprint holds the result, so any change but in rounding keeps it from resuming."""
    import equinox as eqx

    form = formula.build()
    if form.axes not in (None, len(image_shape)):
        raise ValueError(f"{formula.label} needs a {form.axes}-D image.")
    reach = np.asarray(form.reach())
    reaches = reach if reach.ndim else [reach] * len(image_shape)
    support = tuple(min(2 * math.ceil(each) + 1, io.MAX_PSF_SIZE) for each in reaches)
    if math.prod(support) > _MAX_RENDERED_SAMPLES:
        raise ValueError(f"{formula.label} is too large to hold in memory.")
    # One program compiles far sooner than each of its operations alone.
    full = np.asarray(eqx.filter_jit(type(form).render)(form, support))
    if full.ndim != len(image_shape):
        return full
    # Smooth shapes have no edge, and a shallow stack should not be refused for their faint wings.
    margins = [max(0, (n - limit + 1) // 2) for n, limit in zip(full.shape, image_shape, strict=True)]
    cut = full[tuple(slice(margin, n - margin) for margin, n in zip(margins, full.shape, strict=True))]
    return cut if cut.sum() >= (1 - _WINGS) * full.sum() else full


def spacing_notes(psf: GivenPSF, image: io.Picture) -> list[str]:
    """A warning if the PSF was recorded with other pixels than the image."""
    if isinstance(psf, Formula):
        return []
    for axis in psf.axes[::-1]:
        size = io.convert_length(psf.spacing.get(axis, 0.0), psf.unit, image.unit)
        if size and axis in image.spacing and abs(size / image.spacing[axis] - 1) > _SPACING_TOLERANCE:
            return [
                f"The PSF's pixel size along {axis} is {size:.4g} {image.unit} but the image's is "
                f"{image.spacing[axis]:.4g} {image.unit}; the PSF was not resampled."
            ]
    return []
