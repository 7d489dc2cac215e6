"""What FITS headers say about the sampling of a PSF, about saturation, and about a part of a detector."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from jaxbid.io.picture import Picture

# A file of several extensions may keep the last of these for one that is binned already.
_OVERSAMPLING = ("OVERSAMP", "OVERSAMPLING", "OVERSMPL", "OSAMP", "OVSAMP", "SUBSAMP", "DET_SAMP")
_PIXEL_SCALE = ("PIXSCAL1", "PIXSCL", "PIX_SCAL", "SECPIX", "SECPIX1")
_SATURATION = ("SATURATE", "SATLEVEL", "SATUR")


def stated(picture: Picture, key: str) -> Any:
    """By the image's own header, or else by the file's first."""
    origin = picture.native.get("FITS header")
    return origin.header.get(key, origin.primary.get(key)) if origin else None


def _first(values: Iterable[Any]) -> float | None:
    return next((float(each) for each in values if type(each) in (int, float) and each > 0), None)


def with_sampling(psf: Picture) -> Picture:
    """With the header's pixel scale, and with its sampling in place of all else that is `native`."""
    # Not the file's first header, whose sampling may be that of another extension.
    header = getattr(psf.native.get("FITS header"), "header", {})
    factor, scale = (_first(map(header.get, keys)) for keys in (_OVERSAMPLING, _PIXEL_SCALE))
    # PSFEx gives the step, in pixels, and each of its samples holds the light on a whole pixel.
    step = None if factor else _first([header.get("PSF_SAMP")])
    native = {
        "oversampling": psf.native.get("oversampling", factor or 1 / (step or 1)),
        "is_effective": bool(step),
    }
    return replace(psf, spacing=psf.spacing or (dict.fromkeys("YX", scale) if scale else {}), native=native)


def stated_saturation(picture: Picture) -> float | None:
    return _first(stated(picture, key) for key in _SATURATION)


def stated_corner(picture: Picture) -> tuple[float, float] | None:
    """The row and the column of the detector at which the image begins, as Webb or Hubble gives them."""
    for key, zero, sign in ("SUBSTRT", 1, 1), ("LTV", 0, -1):
        row, column = (stated(picture, f"{key}{axis}") for axis in (2, 1))
        if any(isinstance(each, int | float) for each in (row, column)):
            return sign * ((row or zero) - zero), sign * ((column or zero) - zero)
    return None
