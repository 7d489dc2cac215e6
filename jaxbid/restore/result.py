"""What `deconvolve` returns."""

from dataclasses import dataclass
from typing import Any

from jaxtyping import Float

from jaxbid.inference.posterior import Status
from jaxbid.model.forward.varying import Varying
from jaxbid.restore.image import FrameReport


@dataclass(frozen=True)
class Candidate:
    """One of the PSFs with which a blind search ended.

    Attributes:
        psf: If it changes over the frame, that at the centre.
        gamma: The tone curve that goes with it.
        origin: A few words on how it was found.
        predicted_gain: How many dB nearer to the sharp scene it is expected to bring the image.
        chosen: Whether the result was made with it.
        risk: The probability that it makes the picture worse.
    """

    psf: Float[Any, "*kernel"]
    gamma: str | float
    origin: str
    predicted_gain: float
    chosen: bool
    risk: float = 0.0


@dataclass(frozen=True)
class Restoration:
    """The result of `deconvolve`. For an `xarray.DataArray`, the images and PSFs in it are labelled too.

    Attributes:
        image: The restored image, in floating point, with the input's shape and units, and not clipped.
        psf: The PSF, estimated or given, with a sum of 1. If it changes over the frame, that at the centre.
        noise_std: The standard deviation of the noise, in the input's units, or in linear light under
            a tone curve.
        std: Each pixel's standard deviation, if `uncertainty` was asked for.
        status: How it ended.
        notes: Sentences for the user, such as why an estimate is not trusted.
        prior_variances: For a prior whose strength varies over the image, the map of its local variances.
        predicted_gain: How many dB nearer to the sharp scene the default's result is expected to be than the
            input, if the recipe found the PSF.
        gamma: The tone curve that was used: `"linear"`, `"srgb"` or an exponent.
        psf_grid: The PSFs, if they change over the frame.
        frames: For a burst, what was found of each frame. `psf` and `noise_std` are then those of all the
            frames merged into one.
        psf_std: The standard deviation of each sample of `psf`, if the recipe found it and `uncertainty` was
            asked for.
        candidates: The best few PSFs of a blind search, ranked by their gain and their risk of harm. If none
            is likely to help, the first stands for no blur, as does the second if only one was found.
            `candidate=2` restores with the second.
        resolution: The full width at half height of the beam that it was restored to, if any.
    """

    image: Float[Any, "*image"]
    psf: Float[Any, "*kernel"]
    noise_std: float
    std: Float[Any, "*image"] | None
    status: Status
    notes: tuple[str, ...] = ()
    prior_variances: Float[Any, "*image"] | None = None
    predicted_gain: float | None = None
    gamma: str | float = "linear"
    psf_grid: Varying | None = None
    frames: tuple[FrameReport, ...] = ()
    psf_std: Float[Any, "*kernel"] | None = None
    candidates: tuple[Candidate, ...] = ()
    resolution: float | None = None
