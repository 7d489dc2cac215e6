"""What the option `gamma` and a file's tags say about its tone curve, as the `gamma` of `deconvolve`."""

from jaxbid import io
from jaxbid.files.options import Options

# "linear", "srgb", or the exponent that turns stored values into light.
Curve = str | float
# One curve, or the prior probabilities of several.
CurveChoice = Curve | dict[Curve, float]

# The probability that the values are encoded for display. Tags outlive edits that make them wrong.
_TAGGED, _TAGGED_LINEAR = 0.9, 0.1
# The same for 8 bits without tags. Grey pictures also come from instruments and simulations.
_COLOUR, _GREY = 0.8, 0.45
# Files that state a power this near to 2.2 mostly mean sRGB.
_SRGB_LIKE = (2.05, 2.35)
# Any other stated power is a damaged tag.
_PLAUSIBLE = (1.3, 3.0)


def choose(picture: io.Picture, options: Options) -> CurveChoice:
    """The one place that decides what a `gamma` of "auto" means."""
    if options.gamma != "auto":
        return options.gamma
    encoded = _chance_of_encoding(picture)
    # Only a blind search would weigh a curve that is less likely. A model's numbers stay in the file's units.
    if not encoded or (encoded < 0.5 and (options.psf or not isinstance(options.model, str))):
        return "linear"
    return {_stated_curve(picture): encoded, "linear": round(1 - encoded, 2)}


def clip_level(picture: io.Picture, given: float | None) -> float | int | None:
    """The file's value at which the sensor saturates."""
    # Full ink is no saturated sensor, and a bare array's type says nothing about its camera.
    is_sensor = picture.colour != "cmyk" and picture.format != "NumPy"
    return given or ((picture.saturation or picture.white) if is_sensor else None)


def _chance_of_encoding(picture: io.Picture) -> float:
    if picture.pixels.dtype.kind != "u" or picture.colour == "cmyk" or picture.format == "NumPy":
        return 0.0
    if picture.encoding == "linear":
        # Otherwise it is the format of an instrument that says so.
        is_tag = (
            picture.icc_profile and picture.format not in ("camera raw", "XISF")
        ) or picture.format == "PNG"
        return _TAGGED_LINEAR if is_tag else 0.0
    if picture.encoding == "display" or picture.format == "JPEG" or io.exif_says_encoded(picture.exif):
        return _TAGGED
    if picture.white != 255:
        return 0.0
    if picture.colour == "rgb":
        return _COLOUR
    return 0.0 if picture.format == "TIFF" else _GREY


def _stated_curve(picture: io.Picture) -> Curve:
    power = picture.exponent or 2.2
    is_own = _PLAUSIBLE[0] <= power <= _PLAUSIBLE[1] and not _SRGB_LIKE[0] <= power <= _SRGB_LIKE[1]
    return round(power, 2) if is_own else "srgb"
