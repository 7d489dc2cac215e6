"""The adapter for files and layers: from a `Picture` to an `Image`, and from its result back."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbid import io
from jaxbid.annotations import Shape, Window
from jaxbid.files.masks import Calibration, observed_and_noise
from jaxbid.files.mosaics import Sites, at_sensor_sites
from jaxbid.files.options import FileOptions
from jaxbid.io.codecs.keywords import stated_saturation
from jaxbid.io.spelling import option, setting
from jaxbid.measure.tone import ToneCurve
from jaxbid.psf import making
from jaxbid.psf.sampling import USUAL_PIXEL, Blur, voxel_size
from jaxbid.psf.stars import Stars
from jaxbid.report.display import is_from_bottom
from jaxbid.restore import RestorationFailed
from jaxbid.restore.axes import Axes, Index, guessed
from jaxbid.restore.image import Image

# The probability that the values are encoded for display. Tags outlive edits that make them wrong.
_TAGGED, _TAGGED_LINEAR = 0.9, 0.1
# The same for 8 bits without tags. Grey pictures also come from instruments and simulations.
_COLOUR, _GREY = 0.8, 0.45
# Files that state a power this near to 2.2 mostly mean sRGB.
_SRGB_LIKE = (2.05, 2.35)
# Any other stated power is a damaged tag.
_PLAUSIBLE = (1.3, 3.0)
# These change no value of the result, or are recorded by themselves.
_NOT_RECORDED = (
    "psf",
    "model",
    "save_psf",
    "std",
    "plot",
    "force",
    "resume",
    "memory_limit",
    "workers",
    "scheduler",
)


def image_of(
    picture: io.Picture, options: FileOptions, calibration: Calibration, *, in_pieces: bool = False
) -> Image:
    """Its `source` is the picture that the result inherits its metadata from. `in_pieces` makes it lazy."""
    letters = named_axes(picture, options.axes)
    given, is_volume, notes = making.read_for(calibration.psfs, picture, letters, options.spacing)
    axes, psf_axes = _axes_for(picture, letters, given, is_volume, options)
    notes = [*picture.notes, *notes, *_notes_on_axes(picture, axes, is_named=bool(options.axes))]
    pixels = picture.pixels
    if in_pieces:
        pixels = io.in_chunks(pixels, io.chunks_for(pixels, axes.spatial + axes.colour))
    observed, noise_std, more = observed_and_noise(picture, pixels, axes, calibration)
    blank = frozenset[Index]()
    if observed is not None and axes.looped:
        is_seen = np.asarray(axes.arranged(observed).any(axis=tuple(range(-len(axes.spatial) - 1, 0))))
        blank = frozenset(map(tuple, np.argwhere(~is_seen).tolist()))
        more += ["Planes without a single valid pixel were written as zero."] * bool(blank)
    curves, spacing = _curves(picture, options), _given_spacing(axes, options.spacing)
    sizes, wanted = spacing or picture.spacing, axes.spelled(axes.spatial)
    known = {
        "psf_axes": psf_axes,
        "spacing": tuple(float(sizes[axis]) for axis in wanted) if set(wanted) <= set(sizes) else None,
        "region": options.region and _region(options.region, picture, axes),
        "curves": curves,
        "white": float(picture.white or 1),
        # Under a tone curve, a model sees white at 1. Linear data keep their units, which may be photons.
        "unit": 1.0 if all(curve.is_linear for curve in curves) else float(picture.white or 1),
        "clip_level": _clip_level(picture, options.clip_level),
        "blank": blank,
        "source": _to_write(picture, axes, spacing, is_named=bool(options.axes)),
    }
    psfs = {}
    if given:
        bare = Image(
            axes.arranged(pixels), axes, observed if observed is None else axes.arranged(observed), **known
        )
        level = _clip_level(picture, options.clip_level or stated_saturation(picture))
        psfs = _psfs(given, replace(bare, clip_level=level, source=picture), spacing, options, more)
    if picture.colour_filter and not options.burst:
        observed, noise_std = at_sensor_sites(
            picture.colour_filter, pixels, observed, noise_std, is_blind=not given
        )
    known |= {"psfs": psfs, "observed": observed, "noise_std": noise_std, "notes": (*notes, *more)}
    return Image.of(pixels, axes, options, **known)


@dataclass(frozen=True, eq=False)
class Restored:
    """An image with its `Restoration`, and what files, pages and layers make of them.

    Attributes:
        grids: Those among the PSFs, by their index along the image's `psf_axes`.
        names: Those of a burst's frames.
    """

    image: Image
    options: FileOptions
    result: Any
    grids: Mapping[Index, io.PSFGrid]
    names: Sequence[str] = ()

    def __post_init__(self) -> None:
        pixels = self.result.image
        if not self.result.status.ok or (isinstance(pixels, np.ndarray) and not np.isfinite(pixels).all()):
            where = next((note for note in self.result.notes if note.endswith("diverged.")), None)
            cause = (where or "The restoration diverged.").removesuffix(".")
            raise RestorationFailed(f"{cause}, so nothing was written.", "diverged")

    @property
    def picture(self) -> io.Picture:
        return self.image.source

    @property
    def provenance(self) -> dict[str, str]:
        """How the result was made. Files are named without their folders."""
        result, options = self.result, self.options
        given = {name: each for name, each in options.given.items() if name not in _NOT_RECORDED}
        settings = (
            f"{name}={_recorded(each)}"
            for name, each in given.items()
            if each is not None and each is not False
        )
        size = io.describe_shape(result.psf.shape[-len(self.image.frame) :])
        record = {
            "version": version("jaxbid"),
            "model": options.model_name,
            "psf": f"{_recorded(options.psf) if options.psf else 'estimated'}, {size}",
            "noise": f"{result.noise_std:.4g}",
            "gamma": str(result.gamma),
            "status": self.status,
            "options": " ".join(settings),
        }
        return {key: value for key, value in record.items() if value}

    @property
    def status(self) -> str:
        return str(self.result.status).replace(" ", "_")

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(self.result.notes))

    @property
    def predicted_gain(self) -> float | None:
        return self.result.predicted_gain and round(self.result.predicted_gain, 2)

    @property
    def psf(self) -> io.Picture:
        shape = self.result.psf.shape[len(self.image.psf_axes) :]
        return replace(blank_psf(self.image, self.options, shape), pixels=np.float32(self.result.psf))

    @property
    def frame_psfs(self) -> Float[np.ndarray, "frames rows columns"]:
        """A frame that was left out has zeros."""
        blank = np.zeros_like(next(each.psf for each in self.result.frames if each.is_reference))
        return np.array([blank if each.psf is None else each.psf for each in self.result.frames], np.float32)

    @cached_property
    def grid_stack(self) -> io.GridStack | None:
        """Each grid at the centres of all, which changes none. A single PSF fills its grid."""
        if not self.grids:
            return None
        along = zip(*(each.centres for each in self.grids.values()), strict=True)
        centres, image = tuple(np.unique(np.concatenate(each)) for each in along), self.image
        lengths, support = image.axes.lengths(image.psf_axes), self.result.psf.shape[len(image.psf_axes) :]
        psfs = np.empty(lengths + tuple(map(len, centres)) + support, np.float32)
        for index in np.ndindex(lengths):
            grid = self.grids.get(index)
            psfs[index] = grid.at(centres).resized(support).psfs if grid else self.result.psf[index]
        return io.GridStack(psfs, self.psf.axes[: len(lengths)], centres, image.frame)


def _recorded(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return Path(value).name if os.path.lexists(io.file_of(Path(value))) else os.fsdecode(value)
    if isinstance(value, list | tuple):
        return ",".join(map(_recorded, value))
    return str(value) if np.isscalar(value) else type(value).__name__


def blank_psf(image: Image, options: FileOptions, shape: Shape) -> io.Picture:
    """Zeros with the axes and the pixel size of the image's PSF, or stack of PSFs."""
    spatial = "ZYX"[-len(shape) :]
    # A stack of flat PSFs must not be read back as one 3-D PSF.
    leading = "".join("C" if axis in "CS" else "T" for axis in image.axes.spelled(image.psf_axes))
    # A size that was overridden is not the PSF's, which would be resampled by it when it is given back.
    sizes = {} if options.spacing else image.source.spacing
    spacing = {axis: size for axis, size in sizes.items() if axis in spatial}
    pixels = np.zeros(image.axes.lengths(image.psf_axes) + shape, np.float32)
    return io.Picture(pixels, leading + spatial, spacing=spacing, unit=image.source.unit)


def named_axes(picture: io.Picture, override: str | None) -> str:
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


def _axes_for(
    picture: io.Picture, letters: str, psfs: Sequence[making.GivenPSF], is_volume: bool, options: FileOptions
) -> tuple[Axes, Index]:
    """With the looped axes along which the PSF changes."""
    shape, everywhere = picture.pixels.shape, range(len(letters))
    # Stars are measured in each part.
    is_own = len(psfs) == 1 and isinstance(psfs[0], Stars)
    unknown = [at for at in everywhere if letters[at] == "Q" and shape[at] > 1]
    # An unlabelled axis is named where the PSF leaves only one reading. Under a flat PSF it does not matter
    # what the planes are, as long as they are the last two axes.
    likely = "Z" if is_volume else "C" * ((len(psfs) > 1 or is_own) and not {"C", "S"} & set(letters))
    may_be_colour = (
        picture.format == "NumPy" and letters[-1] == "X" and shape[-1] < min(shape[:-1], default=0)
    )
    if len(unknown) == 1 and likely and likely not in letters:
        letters = guessed(letters, lambda at: likely * (at in unknown))
    elif unknown and (is_volume or not psfs or may_be_colour):
        volume, planes = (
            guessed(letters, lambda at, each=each: each).replace("S", "C") for each in ("ZT", "T")
        )
        raise ValueError(
            f"The file does not say what the axes of its {io.describe_shape(shape)} array are; "
            f"pass {option('axes')}, such as {volume} for a volume or {planes} for separate planes."
        )
    # A lone plane is a stack of one, but several may be a volume under a wrong label.
    if is_volume and "Z" not in letters and any(shape[at] > 1 and letters[at] in "TCQ" for at in everywhere):
        raise ValueError(
            f"The PSF is 3-D but the image ({letters}) has no Z axis; "
            f"pass {option('axes')}, or a flat {option('psf')} per channel."
        )
    channels, picking = [at for at in everywhere if letters[at] in "CS"], ()
    if len(psfs) > 1 and not (picking := tuple(at for at in channels if shape[at] == len(psfs))[:1]):
        count = shape[channels[0]] if channels else 1
        raise ValueError(f"There are {len(psfs)} PSFs for an image ({letters}) with {count} channel(s).")
    # One shake blurs all channels of a burst's frame alike.
    shared = channels if options.burst else [at for at in channels if letters[at] == "S" and not is_own]
    among = [at for at in everywhere if letters[at] in ("YX" if psfs and not is_volume else "ZYX")]
    axes = Axes.of(letters, shape, among, [at for at in shared if at not in picking]).depth_first()
    return axes, picking if psfs and not is_own else tuple(at for at in axes.looped if shape[at] > 1)


def _notes_on_axes(picture: io.Picture, axes: Axes, *, is_named: bool) -> list[str]:
    explained = {
        new for new, old in zip(axes.letters, picture.axes, strict=True) if old == "Q" and not is_named
    }
    notes = {
        f"The planes were taken for bands, each with its own PSF; {option('axes')} says otherwise.": "C"
        in explained,
        f"The planes were taken for a volume; {option('axes')} CYX takes them for bands.": "Z" in explained
        and picture.format == "FITS",
        "The PSF is flat, so the stack was restored plane by plane.": any(
            axes.letters[at] in "ZQ" and axes.shape[at] > 1 for at in axes.looped
        ),
    }
    return [note for note, holds in notes.items() if holds]


def _given_spacing(axes: Axes, override: Sequence[float] | None) -> dict[str, float] | None:
    letters = [axis for axis in "ZYX" if axis in axes.letters]
    if override and len(override) != len(letters):
        raise ValueError(
            f"{option('spacing')} needs one size for each of the image's axes {','.join(letters)}."
        )
    return dict(zip(letters, override, strict=True)) if override else None


def _to_write(
    picture: io.Picture, axes: Axes, spacing: Mapping[str, float] | None, *, is_named: bool
) -> io.Picture:
    """With the user's axes and voxel size, unless those would rearrange its pages or it is of the sky."""
    if any(axes.letters.find(axis) != picture.axes.find(axis) for axis in "YXS"):
        return picture
    picture = replace(picture, axes=axes.letters) if is_named else picture
    if not spacing or picture.unit == "arcsec":
        return picture
    if spacing["X"] != 1:
        return replace(picture, spacing=voxel_size(picture, spacing, "µm", USUAL_PIXEL), unit="µm")
    # These are only ratios, and need the file's pixel to become lengths.
    if pixel := picture.spacing.get("X"):
        return replace(picture, spacing={axis: pixel * ratio for axis, ratio in spacing.items()})
    return picture


def _region(region: tuple[int, ...], picture: io.Picture, axes: Axes) -> Window:
    """The option counts from the top left as the picture is shown. A volume keeps all its planes."""
    (x, y, width, height), (rows, columns) = region, (1, *axes.frame)[-2:]
    if x + width > columns or y + height > rows:
        raise ValueError(
            f"{setting('region', region)} reaches past the picture, which is {columns} pixels wide and "
            f"{rows} high; give X,Y,WIDTH,HEIGHT from its top left corner."
        )
    top = rows - y - height if is_from_bottom(picture) else y
    return (slice(None), slice(top, top + height), slice(x, x + width))[-len(axes.frame) :]


def _psfs(
    given: Sequence[making.GivenPSF],
    image: Image,
    spacing: Mapping[str, float] | None,
    options: FileOptions,
    notes: list[str],
) -> dict[Index, Blur]:
    """Each is made for the first part that it serves. It adds to `notes`."""
    axes, psfs, pattern = image.axes, {}, image.source.colour_filter
    frame, lengths = (
        dict(zip(axes.spelled(axes.spatial), axes.frame, strict=True)),
        axes.lengths(image.psf_axes),
    )
    for part in image.indices():
        if (index := image.psf_index(part)) in psfs:
            continue
        number = int(np.ravel_multi_index(index, lengths)) if index else 0
        sites = (
            (lambda window, part=part: Sites(pattern, axes.shape)[*part, *window])
            if pattern and not axes.colour
            else None
        )
        light, channel = partial(_light, image, part), (number, math.prod(lengths))
        target = making.Target(image.source, frame, spacing, channel, light, sites, axes.place(part))
        psfs[index], said = making.made(given[number % len(given)], target, as_is=options.raw_psf)
        notes += said
    return psfs


def _light(image: Image, part: Index, window: Window) -> Float[np.ndarray, "..."]:
    stored, curve = np.asarray(image.pixels[part][:, *window], np.float32), image.likeliest_curve
    values = stored if curve.is_linear else image.white * curve.to_light(stored / image.white)
    values = np.where(stored >= image.clip_level, np.inf, values) if image.clip_level else values
    if image.observed is not None:
        values = np.where(np.asarray(image.observed[part][:, *window]), values, np.nan)
    return values.mean(axis=0)


def _curves(picture: io.Picture, options: FileOptions) -> Mapping[ToneCurve, float]:
    """The odds of each tone curve, by the option `gamma` or else by the file's tags."""
    if options.gamma:
        return options.gamma
    encoded = _chance_of_encoding(picture)
    # Only a blind search would weigh a curve that is less likely. A model's numbers stay in the file's units.
    if not encoded or (encoded < 0.5 and (options.psf or not isinstance(options.model, str))):
        return {ToneCurve(): 1.0}
    return {ToneCurve(_stated_curve(picture)): encoded, ToneCurve(): round(1 - encoded, 2)}


def _clip_level(picture: io.Picture, given: float | None) -> float | None:
    """The file's value at which the sensor saturates."""
    # Full ink is no saturated sensor, and a bare array's type says nothing about its camera.
    is_sensor = picture.colour != "cmyk" and picture.format != "NumPy"
    level = given or ((picture.saturation or picture.white) if is_sensor else None)
    return level and float(level)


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


def _stated_curve(picture: io.Picture) -> str | float:
    power = picture.exponent or 2.2
    is_own = _PLAUSIBLE[0] <= power <= _PLAUSIBLE[1] and not _SRGB_LIKE[0] <= power <= _SRGB_LIKE[1]
    return round(power, 2) if is_own else "srgb"
