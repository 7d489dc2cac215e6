"""The default's two fits for pictures, as models and methods, and `fit_blind`, which runs both."""

import dataclasses
import functools
from importlib import resources
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Real

from jaxbid.inference.fitting import fit
from jaxbid.inference.method import Method, Pyramid, Update
from jaxbid.inference.posterior import Estimate, Posterior
from jaxbid.inference.solvers.linear import CG, Filling
from jaxbid.measure.plane import NO_CLIPPING
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.arguments import is_numeric
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.learned.edges import EdgeNetwork, LearnedEdges
from jaxbid.model.learned.scene import LearnedScene, SceneNetwork
from jaxbid.model.learned.survey import Survey
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.numbers import Number, leaf, named_leaves, replace_leaves, validating
from jaxbid.operators.space import centre_window
from jaxbid.presets.stage import Stage
from jaxbid.runtime.programs import Program

FILE = "networks.npz"
# That of a typical sample of a PSF that loses about a decibel, as a share of the sample.
_PSF_ERROR = 0.35
# Under an estimated PSF, errors below this share of white are smaller than the network says, by this power.
_WARY, _EASING = 0.04, 0.3
_SWEEP = ("image", "bounds", "adopt")


class Networks(NamedTuple):
    edges: EdgeNetwork
    scene: SceneNetwork

    @staticmethod
    def of(arrays: Any, *, half_precision: bool = False) -> "Networks":
        """From arrays under the names of their leaves."""
        blank = Networks(
            EdgeNetwork(half_precision=half_precision), SceneNetwork(half_precision=half_precision)
        )
        return replace_leaves(blank, {name: np.float32(arrays[name]) for name in named_leaves(blank)})


@functools.cache
def shipped() -> Networks:
    with (resources.files("jaxbid.presets") / FILE).open("rb") as stream:
        return Networks.of(np.load(stream))


def estimating(
    network: EdgeNetwork, psf: PSF, curvature: Any = 0.0, clip_level: Any = NO_CLIPPING, sweeps: int = 4
) -> Stage:
    """Finds the PSF of a grey picture, up a pyramid of octaves."""
    method = Method(
        image=Update("point", Filling(2)),
        sweep=_SWEEP,
        iterations=sweeps,
        tolerance=0.0,
        pyramid=Pyramid(sweeps, ratio=2, smallest=5.5, anneal={"image.is_finest": (0.0,)}),
        record=False,
    )
    noise = GaussianNoise(1.0, clip_level=clip_level)
    return Stage(Model(LearnedEdges(network, curvature), psf, noise), method)


def restoring(
    network: SceneNetwork,
    survey: Survey,
    psf: Any,
    shortfall: Any = 0.0,
    clip_level: Any = NO_CLIPPING,
    *,
    is_colour: bool,
    varies: bool = False,
    sweeps: int = 4,
) -> Stage:
    """Restores a picture whose PSF is known, or is expected to lose `shortfall` dB."""
    solver = CG(6) if varies else Filling(3)
    method = Method(Update("diagonal", solver), sweep=_SWEEP, iterations=sweeps, tolerance=0.0, record=False)
    prior, noise = LearnedScene(network, survey, shortfall), GaussianNoise(1.0, clip_level=clip_level)
    return Stage(Model(prior, psf, noise, channel_axis=0 if is_colour else None), method, keeps_psf=True)


def image_std(
    prior: LearnedScene, mean: Float[Any, "*image"], std: Float[Any, "*image"]
) -> Float[Any, "*image"]:
    """The network has learned from many failed estimates, which makes it too wary of smooth places."""
    xp = std.__array_namespace__()
    eased = xp.clip(std / prior.survey.slope(mean) / _WARY, 1e-6, 1) ** _EASING
    return xp.where(prior.shortfall > 0, eased, 1) * std


def psf_std(psf: Float[Any, "*kernel"], shortfall: Any) -> Float[Any, "*kernel"]:
    """The error of each sample of an estimate, which lies mostly beside its bright parts."""
    xp, skirt = psf.__array_namespace__(), psf
    for axis in range(psf.ndim):
        skirt = (xp.roll(skirt, 1, axis=axis) + skirt + xp.roll(skirt, -1, axis=axis)) / 3
    return _PSF_ERROR * xp.sqrt((0.3 + shortfall) * (skirt + 1e-3 * psf.max()) * xp.sum(psf**2))


# The PSF is found in an array of so many times its side, since its centre of mass is seldom its middle.
_ROOM = 1.3


@validating
def fit_blind(
    observed: Real[ArrayLike, "rows columns *colours"],
    psf_size: int = 31,
    *,
    gamma: str | float = "linear",
    clip_level: ArrayLike | None = None,
    mask: Bool[ArrayLike, "rows columns"] | None = None,
) -> Posterior:
    """Find a picture's PSF and restore it, with the default's networks. `jit`, `vmap` and `grad` apply.

    It fits one PSF to the whole picture, and always restores. `deconvolve` adds windows, tiles and the
    verdict. `hidden["shortfall"]` is how many dB the PSF is expected to lose against the true one, and
    `hidden["sharp"]` the probability that there was no blur.

    Args:
        observed: A grey picture, or one with three colours along its last axis.
        psf_size: The side of the PSF's support.
        gamma: The tone curve through which it stores light: `"linear"`, `"srgb"` or an exponent. Under a
            curve, white is 1, or the greatest value of an unsigned type.
        clip_level: The value at which the sensor saturates.
        mask: True where a pixel was observed.
    """
    observed = observed if hasattr(observed, "dtype") else np.asarray(observed)
    shape = np.shape(observed)
    if not is_numeric(observed) or len(shape) < 2 or shape[2:] not in ((), (3,)):
        raise ValueError(
            f"fit_blind takes real numbers of shape (rows, columns) or (rows, columns, 3), not {shape}."
        )
    if not isinstance(psf_size, int | np.integer) or not 3 <= psf_size <= min(shape[:2]) / _ROOM - 1:
        raise ValueError(
            f"psf_size must be a whole number from 3 to {int(min(shape[:2]) / _ROOM - 1)} for a picture "
            f"of shape {shape}, and cannot be traced, but is {psf_size}."
        )
    if mask is not None and np.shape(mask) != shape[:2]:
        raise ValueError(f"The mask has shape {np.shape(mask)}, but the picture has {shape[:2]}.")
    curve, dtype = ToneCurve.parse(gamma), np.dtype(observed.dtype)  # pyright: ignore[reportAttributeAccessIssue]
    white = float(np.iinfo(dtype.str).max) if dtype.kind == "u" else 1.0
    arrays = observed, leaf(clip_level), mask
    return _FIT_BLIND(shipped(), *arrays, side=int(psf_size), curve=curve.label, white=white)


def _fit_blind(
    networks: Networks,
    observed: Real[ArrayLike, "..."],
    clip_level: Number | None,
    mask: Bool[ArrayLike, "..."] | None,
    side: int,
    curve: str | float,
    white: float,
) -> Posterior:
    tone, stored = ToneCurve(curve), jnp.asarray(observed, jnp.float32)
    planes = jnp.moveaxis(stored, -1, 0) if stored.ndim == 3 else stored[None]
    seen = jnp.ones(planes.shape[1:], planes.dtype) if mask is None else jnp.asarray(mask, planes.dtype)
    light = tone.to_light(jnp.where(seen > 0, planes, 0) / white)
    ceiling = NO_CLIPPING if clip_level is None else tone.to_light(clip_level / white) * (1 - 1e-5)

    stage = estimating(networks.edges, PSF(int(_ROOM * side) | 1, constraints=None), tone.curvature, ceiling)
    found = fit(stage.model, light.mean(0), stage.method, mask=seen)
    psf, shortfall = (
        found.psf.mean[centre_window((side, side), found.psf.mean.shape)],
        found.hidden["shortfall"].mean ** 2,
    )
    psf /= jnp.sum(psf)

    survey, is_colour = Survey.of(light, seen, jnp.float32(tone.curvature)), stored.ndim == 3
    stage = restoring(networks.scene, survey, psf, shortfall + 0.05, ceiling, is_colour=is_colour)
    light = light if is_colour else light[0]
    restored = fit(stage.model, light, stage.method, mask=jnp.broadcast_to(seen, light.shape))
    assert isinstance(prior := stage.model.image, LearnedScene)
    std = image_std(prior, restored.image.mean, restored.image.std)
    mean, std = (jnp.moveaxis(each, 0, -1) if is_colour else each for each in (restored.image.mean, std))
    spread = (tone.from_light(mean + std) - tone.from_light(mean - std)) / 2
    opinions = {"shortfall": shortfall, "sharp": 1 / (1 + jnp.exp(-found.hidden["sharp"].mean))}
    return dataclasses.replace(
        restored,
        image=Estimate(white * tone.from_light(mean), white * spread),
        psf=Estimate(psf, psf_std(psf, shortfall)),
        status=jnp.maximum(found.status, restored.status),
        hidden={name: Estimate(each, jnp.zeros_like(each)) for name, each in opinions.items()},
        precisions={},
        state=None,
    )


_FIT_BLIND = Program(_fit_blind, "side", "curve", "white")
