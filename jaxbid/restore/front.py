"""The front door."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Real

from jaxbid.model.declaration import PSF, Boundary, Model
from jaxbid.model.forward.varying import Varying
from jaxbid.model.numbers import validating
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Stage
from jaxbid.restore import arguments as checks
from jaxbid.restore.burst.pipeline import restore_burst
from jaxbid.restore.burst.source import Burst
from jaxbid.restore.labelled import Labelled, is_labelled, unlabelled
from jaxbid.restore.pipeline import restore
from jaxbid.restore.request import Request, is_lazy
from jaxbid.restore.result import Restoration


@validating
def deconvolve(
    image: Real[ArrayLike, "*image"] | Labelled,
    psf: Real[ArrayLike, "*kernel"] | Labelled | Varying | None = None,
    *,
    psf_size: int | Sequence[int] | Mapping[str, int] | None = None,
    model: str | Path | Model | Preset = "auto",
    boundary: Boundary | None = None,
    noise_std: Real[ArrayLike, "..."] | Labelled | None = None,
    channel_axis: int | str | None = None,
    mask: Bool[ArrayLike, "..."] | Labelled | None = None,
    uncertainty: bool = False,
    spacing: Sequence[float] | Mapping[str, float] | None = None,
    clip_level: float | None = None,
    progress: Callable[[float, str], None] | None = None,
    gamma: str | float | Mapping[Any, float] = "linear",
    frame_axis: int | str | None = None,
    strength: float = 1.0,
    region: slice | Sequence[slice] | Mapping[str, slice] | None = None,
    candidate: int = 1,
) -> Restoration:
    """Remove the blur from a signal, an image or a volume.

    Args:
        image: Any real type and range. A Dask array gives a lazy result. An `xarray.DataArray` gives a
            labelled one; its dimensions and coordinates give the axes and the spacing, and the other
            arguments may then name dimensions.
        psf: The PSF, of any size and sum, with its origin at `shape // 2`. `None` estimates it.
            A `Varying`, or its array, gives PSFs that change over the frame.
        psf_size: The side of the estimate's support, or one per axis. `None` finds it.
        model: `"auto"`; `"best"`, which takes longer; `"fast"`, a preview; another preset's name; a file
            from `learn_prior`; a `Preset`; or a `Model`, whose numbers are in the image's units.
            A model's unknown PSF is found by the `Recipe`, under the model's prior.
        boundary: `"unknown"` if the scene goes on past the frame, or `"periodic"`. By default unknown, or
            what a `Model` declares.
        noise_std: The noise's standard deviation, one number or one per pixel. `None` estimates it.
        channel_axis: The axis of the channels, which share one PSF. Three are restored together, as colours.
        mask: True where a pixel was observed. The others are filled in, and may be NaN.
        uncertainty: Whether to fill the result's `std`.
        spacing: The size of a voxel along each axis.
        clip_level: The value at which the sensor saturates.
        progress: Called now and then with the share of the work that is done, and a few words on it.
        gamma: The tone curve through which the image stores light: `"linear"`, `"srgb"` or an exponent.
            `"auto"` infers it, as does a mapping from curves to their odds. Under a curve, white is 1, or the
            greatest value of an unsigned type, and `noise_std` and a model's numbers are in linear light.
        frame_axis: The axis along which `image` holds a burst: several pictures of one scene, which are
            registered and give one result. With 0, `image` may be a list. `psf`, `mask` and `noise_std` are
            then for all frames alike, or have one item for each.
        strength: From 0.25, which is gentler and smoother, to 4, which is crisper and grainier. It multiplies
            the weight of the data against the prior, and leaves the PSF as it is.
        region: Where the blur is estimated, as one slice for each axis of space: `np.s_[100:400, 50:350]`.
            The whole image is restored. It should be several times as wide as the blur.
        candidate: Which of the result's `candidates` to restore with, counted from 1.

    Raises:
        ValueError: If an argument cannot be used; the message says why.
    """
    options = {name: value for name, value in locals().items() if name not in ("image", "psf", "progress")}
    if not (progress is None or callable(progress)):
        raise ValueError(f"progress must be a function of a share and a few words, but is {progress!r}.")
    report = progress or (lambda fraction, what: None)
    if is_labelled(image[0] if isinstance(image, list | tuple) and image else image):
        from jaxbid.restore.labelled.restoring import restore_labelled

        return restore_labelled(deconvolve, image, psf, report, options)
    if isinstance(channel_axis, str) or any(
        isinstance(each, Mapping) for each in (spacing, psf_size, region)
    ):
        raise ValueError("Axes can be given by name only for an xarray.DataArray.")
    psf, mask, noise_std = map(unlabelled, (psf, mask, noise_std))

    def requested(image: Any, psf: Any, mask: Any, noise_std: Any, channel_axis: Any) -> Request:
        if np.ma.isMaskedArray(image):
            mask = ~np.ma.getmaskarray(image) & (True if mask is None else np.asarray(mask, bool))
        source = image if is_lazy(image) else np.asarray(image)
        planes, preset = checks.channels_first(source, channel_axis), checks.as_preset(model)
        frame, last = planes.shape[1:], preset.stages[-1]
        if psf is not None and psf_size is not None:
            raise ValueError("Give either a PSF or the size of one to estimate, not both.")
        if (
            psf is None
            and isinstance(last, Stage)
            and not last.keeps_psf
            and not isinstance(last.model.psf, PSF)
        ):
            psf = last.model.psf if isinstance(last.model.psf, Varying) else np.asarray(last.model.psf)
        if (region is not None or candidate != 1) and (psf is not None or frame_axis is not None):
            name = "region" if region is not None else "candidate"
            raise ValueError(f"A {name} is for estimating the blur of one image, without a PSF or a burst.")
        edges = boundary or (model.boundary if isinstance(model, Model) else "unknown")
        if edges not in ("unknown", "periodic"):
            raise ValueError(f"Unknown boundary {edges!r}; choose unknown or periodic.")
        noise, weight = checks.noise_and_weight(noise_std, mask, planes, channel_axis)
        grid = None if psf is None else checks.checked_grid(psf, frame, edges)
        where = None if region is None else checks.checked_region(region, frame)
        searched = frame if where is None else tuple(part.stop - part.start for part in where)
        return Request(
            image=planes,
            weight=weight,
            psf=None
            if psf is None
            else checks.checked_psf(psf if grid is None else grid.central(frame), frame),
            psf_size=None if psf_size is None else checks.checked_size(psf_size, searched),
            preset=preset,
            boundary=edges,
            noise_std=noise,
            spacing=None if spacing is None else checks.checked_spacing(spacing, frame),
            clip_level=None if clip_level is None else checks.checked_level(clip_level),
            uncertainty=uncertainty,
            curves=checks.checked_curves(gamma),
            grid=grid,
            strength=checks.checked_strength(strength),
            region=where,
            candidate=checks.checked_candidate(candidate, preset),
        )

    if frame_axis is None:
        result = restore(requested(image, psf, mask, noise_std, channel_axis), report)
    else:
        burst = Burst.of(image, frame_axis, channel_axis, psf, mask, noise_std, requested)
        result, channel_axis = restore_burst(burst, report), burst.channel_axis

    def arranged(array: Any) -> Any:
        if array is None:
            return None
        return array[0] if channel_axis is None else np.moveaxis(array, 0, channel_axis)

    arrays = {name: arranged(getattr(result, name)) for name in ("image", "std", "prior_variances")}
    return dataclasses.replace(result, **arrays)
