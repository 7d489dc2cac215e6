"""The learned prior that restores a picture, and says how far its result may be off."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.model.gaussians import Belief, DiagonalCovariance
from jaxbid.model.learned.factor import AbstractLearnedPrior, Estimates, Proposal, steepness
from jaxbid.model.learned.survey import Survey
from jaxbid.model.numbers import Number, leaf
from jaxbid.operators.networks import Features, Layer, Perceptron, UNet, Vector
from jaxbid.operators.space import Field, Power, Scalar

Colours = Float[Array, "3 rows columns"]

# The squared gradients below which the gain of the PSF is averaged.
_BANDS = (0.02, 0.2, 1.5, 100.0)
# The network knows its first steps apart. Later ones are all alike.
_STEPS = 4
_CLUES, _CONTEXT = 12 + len(_BANDS) + _STEPS, 32


class SceneNetwork(eqx.Module):
    """The weights of `LearnedScene`."""

    context: Perceptron
    settings: Layer
    image: UNet

    def __init__(self, rng: np.random.Generator | None = None, *, half_precision: bool = False) -> None:
        self.context, self.settings = (
            Perceptron(_CLUES, _CONTEXT, rng, 1.0),
            Layer(_CONTEXT, 5, rng, gain=0.02),
        )
        levels = (32, 1, 1), (64, 1, 1), (128, 1, 0)
        self.image = UNet(16, 8, _CONTEXT, levels, rng, patch=2, pools=False, half_precision=half_precision)


class _SceneMemory(NamedTuple):
    step: Scalar
    data: Colours
    shown: Colours
    predicted: Field
    features: Features


class LearnedScene(AbstractLearnedPrior):
    """Half-quadratic splitting, in which a network proposes the sharp picture and the trust in each pixel.

    The image is grey, or has three colours along its first axis, and is proportional to light.

    Attributes:
        shortfall: How many dB the PSF is expected to lose against the true one; 0 if it is known.
    """

    network: SceneNetwork
    survey: Survey
    shortfall: Number = eqx.field(default=0.0, converter=leaf)

    def first(self, estimates: Estimates) -> Proposal:
        observed, step = estimates.observed, jnp.zeros((), estimates.observed.dtype)
        settings = self.network.settings(self._context(estimates, step))
        trust = jnp.where(observed >= estimates.ceiling, jax.nn.sigmoid(2 * settings[4]), 1)
        features = self.network.image.blank_memory(observed.shape[-2:], observed.dtype)
        data = _colours(self.survey.shown(observed))
        memory = _SceneMemory(step, data, data, observed, features)
        return self._proposal(estimates, observed, jnp.zeros_like(observed), trust, memory)

    def next(self, estimates: Estimates, previous: Proposal) -> Proposal:
        survey, (step, data, before, predicted, features), blur = self.survey, previous.memory, estimates.blur
        observed, ceiling = estimates.observed, estimates.ceiling
        now = _colours(self.network.image.unfused(survey.shown, estimates.image))
        is_clipped, seen = observed >= ceiling, _colours(estimates.seen)
        misfit = seen * (data - _colours(survey.shown(predicted)))
        flags = jnp.mean(2 * _colours(is_clipped) * seen + 2 * (seen - 1), 0, keepdims=True)
        # Differences keep their precision in bfloat16, which the values themselves would not.
        details = [6 * (now - _smoothed(now)), 4 * (now - data), 6 * (now - before), 10 * misfit]
        planes = jnp.concatenate(
            [*(each * jax.lax.rsqrt(1 + each**2 / 9) for each in details), 2 * now - 1, flags]
        )
        output, features, _ = self.network.image(planes, self._context(estimates, step), features)
        shown = now + 0.1 * output[:3] + 0.5 * (output[3] * (data - now) + output[4] * (before - now))
        is_grey = survey.roughness[4] < 1e-6
        shown = jnp.clip(jnp.where(is_grey, jnp.mean(shown, 0), shown), -1, 8)
        image = survey.light(shown if observed.ndim == 3 else shown[0])
        predicted = blur.apply(image)[0]
        # A clipped pixel says only that the light reached the ceiling.
        trust = jax.nn.sigmoid(3 + 2 * output[5]) * ~(is_clipped & (predicted > observed))
        brightness, tint = jnp.exp(jnp.clip(2 * output[6:] - 7, -16, 0))
        errors = brightness + jnp.where(is_grey, 0, tint)
        variances = errors * self.network.image.unfused(survey.slope, image) ** 2
        proposal = self._proposal(
            estimates, image, variances, trust, _SceneMemory(step + 1, data, shown, predicted, features)
        )
        planes = {"error": Belief(brightness), "misfit": Belief(jnp.mean(misfit, 0))}
        return proposal._replace(beliefs=proposal.beliefs | planes)

    def _proposal(
        self, estimates: Estimates, image: Field, variances: Field, trust: Field, memory: _SceneMemory
    ) -> Proposal:
        space, power = estimates.blur.space, self._power(estimates, memory.step)
        beliefs = {
            "image": Belief(image, DiagonalCovariance(variances=variances, space=space)),
            # As the picture looks: the expected square of the error in brightness, and the last residual.
            **dict.fromkeys(("error", "misfit"), Belief(jnp.zeros(image.shape[-2:], image.dtype))),
        }
        return Proposal(trust.astype(image.dtype), power, power * space.transform(image), beliefs, memory)

    def _power(self, estimates: Estimates, step: Scalar) -> Power:
        """A power of the gradient's gain. The first frequency across the colours is their brightness."""
        space, (_, grain, _, detail, _) = estimates.blur.space, self.survey.roughness
        settings = 2 * self.network.settings(self._context(estimates, step))
        level, exponent = settings[0] - 1, 0.2 * settings[1] + 0.9 / (1 + step)
        if space.channel_axis is not None:
            is_tint = (np.arange(3) > 0).reshape(3, 1, 1)
            level, exponent = level + is_tint * (1 + settings[2]), exponent + is_tint * 0.2 * settings[3]
        level += 1.3 * jnp.log(grain / detail + 0.01)
        return jnp.exp(jnp.clip(level + exponent * jnp.log(steepness(space, grain.dtype) + 0.01), -12, 5))

    def _context(self, estimates: Estimates, step: Scalar) -> Vector:
        survey, space, dtype = self.survey, estimates.blur.space, estimates.observed.dtype
        gains, slopes = estimates.blur.power()[0], steepness(space, dtype)
        # A PSF has the same gain at every frequency across the colours.
        bands = [jnp.exp(-slopes / most) for most in _BANDS]
        passed = jnp.stack([space.average(gains * band) / space.average(band) for band in bands])
        fine, coarse, short, long, tint = jnp.log(survey.roughness + 1e-4)
        is_given, is_estimated = survey.noise > 0, self.shortfall > 0
        given = jnp.log(survey.noise / survey.unit + 1e-4)
        clues = [
            *(fine + 5, 2 * (coarse - fine), short - fine - 1, long + 2.5, (tint + 6) / 2),
            *(3 * survey.level - 1.5, 3 * survey.curvature - 1, is_given, is_given * (given + 5)),
            *(is_estimated, jnp.sqrt(self.shortfall + 1e-6), survey.roughness[4] < 1e-6),
            *(jnp.log(passed + 1e-5) / 2 + 1),
            *(jnp.minimum(step, _STEPS - 1) == np.arange(_STEPS)),
        ]
        return self.network.context(jnp.clip(jnp.stack([jnp.asarray(each, dtype) for each in clues]), -4, 4))


def _colours(planes: Array) -> Array:
    return jnp.broadcast_to(planes, (3, *planes.shape[-2:]))


def _smoothed(planes: Colours) -> Colours:
    for axis in (1, 2):
        planes = (jnp.roll(planes, 1, axis) + planes + jnp.roll(planes, -1, axis)) / 3
    return planes
