"""An image in memory, with everything from its file that the result should inherit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Real, Shaped

# Flags and gaps are not zero at bad pixels. A mask may be meant either way.
Meaning = Literal["std", "variance", "weight", "flags", "gaps", "mask"]


@dataclass(frozen=True)
class Optics:
    """What a file says about its microscope. None, or an empty tuple, stands for what it leaves out."""

    mode: Literal["widefield", "confocal"] | None = None
    numerical_aperture: float | None = None
    immersion_index: float | None = None
    sample_index: float | None = None
    # These have one entry for each channel. Wavelengths are in nanometres.
    emission: tuple[float | None, ...] = ()
    excitation: tuple[float | None, ...] = ()
    # The pinhole's diameter in Airy units, which are 1.22 emission wavelengths over the aperture.
    pinhole: tuple[float | None, ...] = ()


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixels in the file's own type and units, turned upright.

    `axes` has one letter per axis: Z, Y and X are space, T is time, C counts channels that were
    recorded separately, S counts the colour samples of one exposure, and Q is an axis that the
    file does not explain.
    """

    # NumPy's, but an `OnDisk` array from `open_image`, and Dask's while it is written piece by piece.
    pixels: Shaped[Any, "..."]
    axes: str
    format: str = ""
    colour: Literal["grey", "rgb", "cmyk"] = "grey"
    # Shaped like `pixels` without the S axis.
    alpha: Real[np.ndarray, "..."] | None = None
    premultiplied: bool = False
    # Full scale where it is below the integer type's, as for 12 bits held in 16.
    maximum: int | None = None
    # Where the detector saturates, if that is below the largest value that the file can store.
    saturation: int | None = None
    # The value that stands in where nothing was measured, and that the result has there too.
    no_data: float | None = None
    # The rows of a colour mosaic's pattern, from the first pixel: ("RG", "GB").
    colour_filter: tuple[str, ...] = ()
    # The bits of a PNG with fewer than 8, whose levels are spread over 0 to 255 here.
    depth: int | None = None
    # How values relate to light, where the file says so.
    encoding: Literal["display", "linear"] | None = None
    # The power that turns values into light, where the file states a pure one.
    exponent: float | None = None
    icc_profile: bytes | None = None
    # A TIFF structure, without the prefix that JPEG puts before it.
    exif: bytes | None = None
    xmp: bytes | None = None
    # Print resolution along X and Y, which says nothing about the scene.
    dpi: tuple[float, float] | None = None
    # Size of a pixel in the scene, by axis letter, in `unit`.
    spacing: Mapping[str, float] = field(default_factory=dict)
    unit: str = ""
    # Seconds from one time point to the next.
    interval: float | None = None
    channel_names: tuple[str, ...] = ()
    optics: Optics = Optics()
    # Planes of the same shape that tell of the pixels' noise or validity. Each has a name and a meaning.
    companions: tuple["Picture", ...] = ()
    name: str = ""
    meaning: Meaning | None = None
    # What only the same format can hold, under the name by which the user is told of its loss.
    native: Mapping[str, Any] = field(default_factory=dict)
    # How a result was made, such as its "version" and "model". Writers add it to any earlier record.
    provenance: Mapping[str, str] = field(default_factory=dict)
    # Sentences for the user about how the file was read.
    notes: tuple[str, ...] = ()

    @property
    def white(self) -> int | None:
        """The largest value that the file can store; None for floating point."""
        if self.pixels.dtype.kind == "f":
            return None
        return self.maximum or int(np.iinfo(self.pixels.dtype).max)

    @property
    def is_photograph(self) -> bool:
        """Whether its metadata say that it is for looking at, so that nothing is brighter than its white."""
        is_from_camera = self.format == "camera raw" or (
            self.colour == "rgb" and (self.exif or self.icc_profile)
        )
        return bool(self.encoding == "display" or self.colour == "cmyk" or is_from_camera)

    def length(self, axis: str) -> int:
        return self.pixels.shape[self.axes.index(axis)] if axis in self.axes else 1

    def with_alpha(self) -> Real[Any, "..."]:
        """The pixels as files store them, with any alpha as the last colour sample."""
        if self.alpha is None:
            return self.pixels
        if "S" not in self.axes:
            return np.stack([self.pixels, self.alpha], axis=-1)
        axis = self.axes.index("S")
        return np.concatenate([self.pixels, np.expand_dims(self.alpha, axis)], axis=axis)


def from_interleaved(samples: Real[np.ndarray, "y x *s"], **metadata: Any) -> Picture:
    """A picture from grey, grey and alpha, RGB or RGBA samples."""
    if samples.ndim == 2:
        return Picture(samples, "YX", **metadata)
    if samples.shape[-1] == 2:
        return Picture(samples[..., 0], "YX", alpha=samples[..., 1], **metadata)
    alpha = samples[..., 3] if samples.shape[-1] == 4 else None
    return Picture(samples[..., :3], "YXS", colour="rgb", alpha=alpha, **metadata)


def is_no_data(pixels: Real[Any, "*shape"], no_data: float) -> Bool[Any, "*shape"]:
    return np.isnan(pixels) if np.isnan(no_data) else pixels == no_data
