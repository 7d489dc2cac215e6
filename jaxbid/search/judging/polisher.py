"""A small network that cleans an estimated PSF.

An estimate takes up the scene's own softness as a haze, and breaks into dots under noise and compression. The
network has seen many such estimates beside their truth. It reads the clues of a trial, so the data keep their
say. `experiments/training` makes its weights.
"""

import itertools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbid.measure.kernels import bright
from jaxbid.measure.pixels import Pixels
from jaxbid.search.judging.trial import Trial
from jaxbid.search.judging.weights import Weights

Maps = Float[Array | np.ndarray, "batch rows columns _channels"]

# The spacing of each layer's taps. Together they see 31 pixels across.
DILATIONS = (1, 2, 4, 1, 3, 2, 1)
# What is fainter than this share of the peak is rounding.
_FAINTEST = 1e-3


class Polished(NamedTuple):
    """The cleaned PSF. `opinion` is what the network expects of the one that it was given, in tens of dB:
    its gain, and how far that is from the true PSF's."""

    psf: Pixels
    opinion: Float[np.ndarray, "2"]


def polish(trial: Trial, weights: Weights) -> Polished:
    maps, conditions = inputs(trial)
    psf, opinion = network(weights, maps[None], conditions[None], np)
    psf = bright(np.asarray(psf[0], float), _FAINTEST)
    return Polished(psf / psf.sum(), np.asarray(opinion[0]))


def inputs(trial: Trial) -> tuple[Float[np.ndarray, "rows columns 7"], Float[np.ndarray, " conditions"]]:
    """Scaled so that a trail is about 1 high, however long it is."""
    explanation, measured = trial.explanation, trial.sample.measured
    height = np.sum(trial.clues[0] ** 2)
    conditions = [
        np.log(trial.damping) / 2 + 2,
        np.log(height) / 1.5 + 2,
        np.log(trial.noise / measured.noise),
        np.log(explanation.misfit + 1e-3) + 2.5,
        np.log((explanation.misfit + 1e-3) / (trial.sample.power_spectrum.unblurred.misfit + 1e-3)) + 1,
        np.log(trial.image.size / 400**2),
        2 * explanation.slope,
        3 * explanation.softness - 1,
        3 * explanation.anisotropy - 1,
        3 * explanation.fading,
    ]
    return np.moveaxis(trial.clues / height, 0, -1), np.clip(conditions, -4, 4).astype(np.float32)


def network(
    weights: Weights, maps: Maps, conditions: Float[Array | np.ndarray, "batch conditions"], xp: ModuleType
) -> tuple[Float[Array | np.ndarray, "batch rows columns"], Float[Array | np.ndarray, "batch 2"]]:
    """The PSFs and the opinions, computed by the library `xp`: JAX to train, and NumPy to compile nothing."""
    psf = xp.maximum(maps[..., :1], 0)
    share = psf / psf.sum((1, 2), keepdims=True)
    hidden = _convolved(xp.concatenate([psf, xp.arcsinh(8 * maps) / 2], -1), weights["stem"], 1, xp)

    def overview() -> Any:
        """Means over the trail, which do not depend on the size of the support."""
        means = xp.concatenate([conditions, (share * hidden).sum((1, 2))], -1)
        return xp.concatenate([means, xp.ones_like(means[:, :1])], -1)

    for layer, dilation in enumerate(DILATIONS):
        raised = hidden + (overview() @ weights["context"][layer])[:, None, None]
        hidden = hidden + _convolved(xp.maximum(raised, 0), weights["layers"][layer], dilation, xp)
    change, gate = xp.moveaxis(hidden @ weights["output"], -1, 0)
    cleaned = xp.logaddexp(0, 30 * (maps[..., 0] + change)) * (1 + xp.tanh(1 + 2 * gate)) + 1e-12
    opinion = xp.maximum(overview() @ weights["opinion_hidden"], 0) @ weights["opinion"]
    return cleaned / cleaned.sum((1, 2), keepdims=True), opinion


def _convolved(maps: Maps, taps: Any, dilation: int, xp: ModuleType) -> Maps:
    if xp is not np:
        layout, spacing = ("NHWC", "HWIO", "NHWC"), (dilation, dilation)
        return jax.lax.conv_general_dilated(
            xp.asarray(maps), taps, (1, 1), "SAME", None, spacing, layout, precision="highest"
        )
    batch, rows, columns, channels = maps.shape
    height, width = rows + 2 * dilation + 1, columns + 2 * dilation
    padded = np.zeros((batch, height, width, channels), maps.dtype)
    padded[:, dilation : dilation + rows, dilation : dilation + columns] = maps
    # With the rows laid end to end, each tap reads one unbroken stretch, and nothing is copied.
    lines = padded.reshape(batch, -1, channels)
    total = np.zeros((batch, rows * width, taps.shape[-1]), maps.dtype)
    for down, across in itertools.product(range(3), repeat=2):
        start = dilation * (down * width + across)
        total += lines[:, start : start + rows * width] @ taps[down, across]
    return total.reshape(batch, rows, width, -1)[:, :, :columns]
