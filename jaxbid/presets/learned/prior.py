"""The learned prior by itself, for a model of one's own."""

import dataclasses

import numpy as np
from jaxtyping import ArrayLike, Real

from jaxbid.measure.plane import NO_CLIPPING, Measurements, Plane
from jaxbid.model.numbers import leaf, require, validating
from jaxbid.model.priors.experts import Experts
from jaxbid.presets.learned.stage import Setting, learned_stage
from jaxbid.presets.learned.weights import Source, read_weights, shipped


@validating
def LearnedPrior(
    observed: Real[ArrayLike, "*frame"],
    psf: Real[ArrayLike, "*kernel"] | None = None,
    *,
    noise_std: float | None = None,
    channel_axis: int | None = None,
    weights: Source | None = None,
) -> Experts:
    """Learned filters and penalties, set for the noise and the detail that are measured in a picture.

    Args:
        observed: The picture that will be fitted, or one like it.
        psf: Its blur, if that is known. For denoising it is `[[1]]`.
        noise_std: The noise's standard deviation. `None` estimates it.
        channel_axis: The axis of its three colours, as in the model. They then share their edges.
        weights: A file from `learn_prior`. By default the prior that was learned on photographs.
    """
    values = np.asarray(observed, np.float32)
    planes = values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0)
    if planes.ndim != 3 or len(planes) != (1 if channel_axis is None else 3):
        raise ValueError(
            "A learned prior is for a picture of two axes, with three colours along any channel_axis, but "
            f"this one has the shape {values.shape}."
        )
    kernel = None if psf is None else np.asarray(psf, float)
    if kernel is not None and (kernel.ndim != 2 or not kernel.sum() > 0):
        raise ValueError("The PSF must have two axes, and a sum above 0.")
    require("noise_std", leaf(noise_std), 0)
    kernel, unclipped = None if kernel is None else kernel / kernel.sum(), np.zeros(planes.shape[1:], bool)
    measured = [
        Plane(each, None, unclipped, noise_std, NO_CLIPPING).measure(kernel, is_estimated=psf is None)
        for each in planes
    ]
    numbers = shipped() if weights is None else read_weights(weights)
    prior = learned_stage(numbers, Setting.of(Measurements.pooled(measured))).model.image
    assert isinstance(prior, Experts)
    # Nothing says where black lies in the caller's units.
    return dataclasses.replace(prior, shading=(0.0, 0.0))
