"""What FITS headers say about the sampling of a PSF, and about the stars that are too bright to give one."""

from dataclasses import replace

from jaxbid.io.picture import Picture

# A file of several extensions may keep the last of these for one that is binned already.
_OVERSAMPLING = ("OVERSAMP", "OVERSAMPLING", "OVERSMPL", "OSAMP", "OVSAMP", "SUBSAMP", "DET_SAMP")
_PIXEL_SCALE = ("PIXSCAL1", "PIXSCL", "PIX_SCAL", "SECPIX", "SECPIX1")
_SATURATION = ("SATURATE", "SATLEVEL", "SATUR")


def _first(picture: Picture, keys: tuple[str, ...]) -> float | None:
    header = getattr(picture.native.get("FITS header"), "header", {})
    values = (header.get(key, 0) for key in keys)
    return next((float(each) for each in values if type(each) in (int, float) and each > 0), None)


def with_sampling(psf: Picture) -> Picture:
    """With the header's pixel scale, and with its oversampling in place of all else that is `native`."""
    # PSFEx gives the step, in pixels.
    factor = _first(psf, _OVERSAMPLING) or 1 / (_first(psf, ("PSF_SAMP",)) or 1)
    scale = _first(psf, _PIXEL_SCALE)
    spacing = psf.spacing or (dict.fromkeys("YX", scale) if scale else {})
    return replace(psf, spacing=spacing, native={"oversampling": psf.native.get("oversampling", factor)})


def stated_saturation(picture: Picture) -> float | None:
    return _first(picture, _SATURATION)
