"""The learned field of experts: the file of its weights, the stage that they make, and `LearnedPrior`.

Training differentiates the functions that build the stage, so they take NumPy or `jax.numpy` as `xp`.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from importlib import resources
from types import ModuleType
from typing import Any, BinaryIO

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Real

from jaxbid.inference.method import Method, Repeat, Update
from jaxbid.inference.solvers.splitting import ADMM, Linearized
from jaxbid.io.archive import SUFFIX, Source, read_archive, refusing, write_archive
from jaxbid.measure.plane import NO_CLIPPING, Measurements, Plane
from jaxbid.model.declaration import Model
from jaxbid.model.noise import CameraNoise
from jaxbid.model.numbers import Number, leaf, require, validating
from jaxbid.model.priors.experts import Experts
from jaxbid.presets.camera import apparent_noise, camera_noise
from jaxbid.presets.stage import Stage

Weights = Mapping[str, Any]

# The network's inputs, and the numbers that it sets for each sweep, and for the fit besides those of experts.
FEATURES, PER_SWEEP, PER_FIT = 11, 6, 4
# The steps in a sweep, and the passes over the data in a step under a wide PSF. These are not learned.
COUNTS = ("steps", "passes")
# These keep a foreign file from taking all the memory or all the time.
_MOST_BYTES, _MOST_STEPS, _MOST_FILTERS = 2**20, 400, 128


def write_weights(stream: BinaryIO, weights: Weights) -> None:
    write_archive(stream, "prior", weights)


def read_weights(path: Source) -> Weights:
    """Raises a `ValueError` that names the file and its flaw."""
    with refusing(path, "prior"):
        _check(arrays := read_archive(path, "prior", _MOST_BYTES)[1])
    return arrays


@functools.cache
def shipped() -> Weights:
    with resources.as_file(resources.files("jaxbid.presets") / f"experts{SUFFIX}") as path:
        return read_weights(path)


def _check(arrays: Weights) -> None:
    def count(name: str) -> int:
        return max((1, *np.shape(arrays.get(name, 0))[:1]))

    filters, colours, experts, sweeps = map(count, ("filters", "colour_filters", "tails", "each_sweep"))
    inputs = 1 + FEATURES + (hidden := count("hidden_bias"))
    shapes = {
        "filters": (filters, 24),
        "colour_filters": (colours, 8),
        "tails": (experts,),
        "hidden_bias": (hidden,),
        "each_sweep": (sweeps, inputs, PER_SWEEP),
        "pooling": (experts, filters),
        "colour_pooling": (experts, colours),
        "experts": (2, sweeps, experts),
        "hidden": (FEATURES, hidden),
        "every_sweep": (inputs, PER_SWEEP),
        "whole": (inputs, PER_FIT + 2 * experts),
        **dict.fromkeys(COUNTS, ()),
    }
    for name, shape in shapes.items():
        if name not in arrays:
            raise ValueError(f"it lacks the array {name!r}")
        if arrays[name].shape != shape:
            raise ValueError(f"its array {name!r} has the shape {arrays[name].shape}, not {shape}")
        if arrays[name].dtype.kind not in "fiu":
            raise ValueError(f"its array {name!r} does not hold real numbers")
        if not np.isfinite(arrays[name]).all():
            raise ValueError(f"its array {name!r} has NaN or infinite values")
    if unknown := arrays.keys() - shapes.keys():
        raise ValueError(f"it has the unknown array {min(unknown)!r}")
    counts = [int(arrays[name]) for name in COUNTS]
    if min(counts) < 1 or math.prod(counts) * sweeps > _MOST_STEPS:
        raise ValueError(f"it must ask for 1 to {_MOST_STEPS} steps")
    if max(filters, colours, experts) > _MOST_FILTERS:
        raise ValueError(f"it has more than {_MOST_FILTERS} filters or experts")


# For each feature, its typical value and its spread, and the range in which training has seen it.
_FEATURES = np.array(
    [
        (-2.0, 1.2, -5.0, 1.0),  # noise over detail, as a logarithm
        (1.4, 0.8, 0.0, 3.2),  # the PSF's width, likewise
        (-1.6, 0.8, -3.5, 0.0),  # its norm, likewise
        (0.4, 0.5, 0.0, 2.0),  # its error
        (0.2, 0.3, -0.3, 1.2),  # the grain, as a logarithm
        (0.3, 0.3, 0.0, 0.6),  # the tone curve's curvature
        (0.4, 0.4, 0.0, 1.0),  # the photons' share of the noise
        (-1.2, 0.7, -3.0, 0.5),  # steepness over detail, as a logarithm
        (0.7, 0.6, -0.7, 2.5),  # contrast over detail, likewise
        (0.5, 0.5, 0.0, 1.0),  # whether it is in colour
        (0.2, 0.5, 0.0, 1.0),  # whether the noise was given
    ]
)
# The error of a blind estimate, in the units of those that training makes up. More is calmer, and softer.
_PSF_ERROR = 0.3
# Past this radius of the PSF, the margin and the highlights settle slowly, and the data get more passes.
_WIDE = 6.0


class Setting(eqx.Module):
    """The measurements that the weights need. `step` is a response between the noise and the detail."""

    features: Number
    step: Number
    level: Number
    softness: Number
    camera: CameraNoise
    is_wide: bool = eqx.field(static=True)

    @staticmethod
    def of(measured: Measurements, psf_error: float = _PSF_ERROR) -> "Setting":
        noise, light = apparent_noise(measured), measured.light
        # Brightness adds up the detail of the colours, but not their noise.
        detail = measured.detail * measured.colours**0.5
        features = (
            np.log(noise / detail),
            np.log1p(measured.psf_width),
            np.log(measured.psf_norm),
            psf_error * measured.psf_is_estimated,
            np.log(measured.grain),
            measured.curvature,
            1 - light.noise**2 / light.variance(measured.level),
            np.log(measured.steepness / measured.detail + 1e-3),
            np.log(measured.contrast / measured.detail),
            measured.colours > 1,
            measured.noise_is_given,
        )
        typical, spread, least, most = _FEATURES.T
        return Setting(
            features=(np.clip(np.array(features), least, most) - typical) / spread,
            step=leaf(np.sqrt(noise * detail)),
            level=leaf(max(measured.level, noise)),
            # A wide PSF has a wide margin, which settles sooner under a softer split.
            softness=leaf(min(0.4, 2.4 / (measured.psf_width + 1))),
            camera=camera_noise(measured),
            is_wide=bool(measured.psf_width > _WIDE or measured.psf_varies),
        )


def learned_stage(weights: Weights, setting: Setting, xp: ModuleType = np, patience: int = 1) -> Stage:
    """The model is that of the last sweep, and `anneal` leads up to it.

    Under a wide PSF, `patience` multiplies the passes over the data.
    """
    hidden = xp.tanh(setting.features @ weights["hidden"] + weights["hidden_bias"])
    hidden = xp.concatenate([xp.ones(1), setting.features / 4, hidden / 4])
    sweeps = hidden @ (weights["every_sweep"] + weights["each_sweep"])
    strength, scale, stiffness, momentum, softness, relaxation = sweeps.T
    whole = hidden @ weights["whole"]
    (roughness, tint), shading = xp.exp(whole[:2]), whole[2:PER_FIT]
    heights, scales = xp.exp(whole[PER_FIT:].reshape(2, 1, -1) + weights["experts"])
    scales = setting.step * xp.exp(scale)[:, None] * scales
    heights = xp.exp(strength)[:, None] * heights / setting.step**2
    banks = 1 if setting.camera.channel_axis is None else 2
    pools = xp.exp(weights["pooling"]), tint * xp.exp(weights["colour_pooling"])
    prior = Experts(
        filters=tuple(_kernels(weights[name], xp) for name in ("filters", "colour_filters")[:banks]),
        pooling=tuple(each / xp.sum(pools[0], 1, keepdims=True) for each in pools[:banks]),
        heights=heights[-1],
        scales=scales[-1],
        tails=_share(weights["tails"], xp),
        level=setting.level,
        shading=shading,
    )
    passes = patience * int(weights["passes"]) if setting.is_wide else 1
    method = Method(
        image=Update(
            "point",
            Linearized(
                ADMM(passes, data_stiffness=setting.softness / passes, counts_margin=False), momentum=1.0
            ),
        ),
        sweep=(Repeat(int(weights["steps"]), "image", "bounds:image"), "bounds:noise"),
        iterations=len(sweeps),
        tolerance=0.0,
        anneal={
            "image.heights": heights / heights[-1],
            "image.scales": scales / scales[-1],
            "method.image.solver.stiffness": xp.exp(stiffness),
            "method.image.solver.momentum": _share(momentum, xp),
            "method.image.solver.solver.data_stiffness": xp.exp(softness),
            "method.image.solver.solver.relaxation": 2 * _share(relaxation, xp),
            # At first every edge is a large residual, and must not be taken for an outlier.
            "noise.penalty.scale": np.interp(np.linspace(0, 4, len(sweeps)), range(4), (1e3, 10, 2, 1)),
        },
        record=False,
    )
    camera = eqx.tree_at(lambda each: each.roughness, setting.camera, roughness * setting.camera.roughness)
    # The PSF that was found takes the place of this point.
    model = Model(prior, np.ones((1, 1)), camera, channel_axis=camera.channel_axis)
    return Stage(model, method, keeps_psf=True)


def cosines(side: int) -> Float[np.ndarray, "filters side side"]:
    """The DCT basis without its constant. Slow ones are weaker, so all respond alike to a photograph."""
    waves = np.cos(np.pi * np.outer(np.arange(side), np.arange(side) + 0.5) / side)
    basis = np.einsum("ai,bj->abij", *[waves / np.linalg.norm(waves, axis=1, keepdims=True)] * 2)
    return (basis * np.hypot(*np.indices((side, side, 1, 1))[:2]) / side).reshape(-1, side, side)[1:]


def _kernels(mixtures: Number, xp: ModuleType) -> Number:
    kernels = xp.tensordot(mixtures, cosines(round((mixtures.shape[1] + 1) ** 0.5)), 1)
    return kernels / xp.sqrt(xp.sum(kernels**2, (1, 2), keepdims=True))


def _share(logit: Number, xp: ModuleType) -> Number:
    return (1 + xp.tanh(logit / 2)) / 2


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
