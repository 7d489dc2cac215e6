"""What `deconvolve` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbid.inference.posterior import Status
from jaxbid.model.forward.varying import Varying


@dataclass(frozen=True)
class Restoration:
    """The result of `deconvolve`.

    Attributes:
        image: The restored image, in floating point, with the input's shape and units, and not clipped.
        psf: The PSF, estimated or given, with a sum of 1. If it changes over the frame, that at the centre.
        noise_std: The standard deviation of the noise, in the input's units, or in linear light under
            a tone curve.
        std: Each pixel's posterior standard deviation, if `uncertainty` was asked for.
        status: How it ended.
        notes: Sentences for the user, such as why an estimate is not trusted.
        prior_variances: For a prior whose strength varies over the image, the map of its local variances.
        predicted_gain: How many dB nearer to the sharp scene the default's result is expected to be than the
            input, if the recipe found the PSF.
        gamma: The tone curve that was used: `"linear"`, `"srgb"` or an exponent.
        psf_grid: The PSFs, if they change over the frame.
    """

    image: Float[Any, "*image"]
    psf: Float[np.ndarray, "*kernel"]
    noise_std: float
    std: Float[Any, "*image"] | None
    status: Status
    notes: tuple[str, ...] = ()
    prior_variances: Float[np.ndarray, "*image"] | None = None
    predicted_gain: float | None = None
    gamma: str | float = "linear"
    psf_grid: Varying | None = None
