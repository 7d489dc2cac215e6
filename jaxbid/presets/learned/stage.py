"""From learned weights and the measurements of an image to a prior, and to the few sweeps that run it.

Training differentiates these same functions, so they take NumPy or `jax.numpy` as `xp`.
"""

from types import ModuleType

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxbid.inference.methods.method import Method, Repeat, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.linearized import Linearized
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import Model
from jaxbid.model.noise.camera import CameraNoise
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.priors.experts import Experts
from jaxbid.presets.camera import apparent_noise, camera_noise
from jaxbid.presets.learned.weights import PER_FIT, Weights
from jaxbid.presets.stage import Stage

# For each clue, its typical value and its spread, and the range in which training has seen it.
_CLUES = np.array(
    [
        (-2.0, 1.2, -5.0, 1.0),  # noise over detail, as a logarithm
        (1.4, 0.8, 0.0, 3.2),  # the PSF's width, likewise
        (-1.6, 0.8, -3.5, 0.0),  # its norm, likewise
        (0.4, 0.5, 0.0, 2.0),  # the doubt in it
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
_DOUBT = 0.3
# Past this radius of the PSF, the margin and the highlights settle slowly, and the data get more passes.
_WIDE = 6.0


class Setting(eqx.Module):
    """What the weights are told of one image. `step` is a response between its noise and its detail."""

    clues: Number
    step: Number
    level: Number
    softness: Number
    camera: CameraNoise
    is_wide: bool = eqx.field(static=True)

    @staticmethod
    def of(measured: Measurements, doubt: float = _DOUBT) -> "Setting":
        noise, light = apparent_noise(measured), measured.light
        # Brightness adds up the detail of the colours, but not their noise.
        detail = measured.detail * measured.colours**0.5
        clues = (
            np.log(noise / detail),
            np.log1p(measured.psf_width),
            np.log(measured.psf_norm),
            doubt * measured.psf_is_estimated,
            np.log(measured.grain),
            measured.curvature,
            1 - light.noise**2 / light.variance(measured.level),
            np.log(measured.steepness / measured.detail + 1e-3),
            np.log(measured.contrast / measured.detail),
            measured.colours > 1,
            measured.noise_is_given,
        )
        typical, spread, least, most = _CLUES.T
        return Setting(
            clues=(np.clip(np.array(clues), least, most) - typical) / spread,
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
    hidden = xp.tanh(setting.clues @ weights["hidden"] + weights["hidden_bias"])
    hidden = xp.concatenate([xp.ones(1), setting.clues / 4, hidden / 4])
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
    """All but the constant. Slow ones are weaker, so that each has a like response to a photograph."""
    waves = np.cos(np.pi * np.outer(np.arange(side), np.arange(side) + 0.5) / side)
    basis = np.einsum("ai,bj->abij", *[waves / np.linalg.norm(waves, axis=1, keepdims=True)] * 2)
    return (basis * np.hypot(*np.indices((side, side, 1, 1))[:2]) / side).reshape(-1, side, side)[1:]


def _kernels(mixtures: Number, xp: ModuleType) -> Number:
    kernels = xp.tensordot(mixtures, cosines(round((mixtures.shape[1] + 1) ** 0.5)), 1)
    return kernels / xp.sqrt(xp.sum(kernels**2, (1, 2), keepdims=True))


def _share(logit: Number, xp: ModuleType) -> Number:
    return (1 + xp.tanh(logit / 2)) / 2
