"""The learned prior for measurements: signals, images and volumes whose light spans many powers of ten."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbid.model.gaussians import Belief
from jaxbid.model.learned.factor import AbstractLearnedPrior, Estimates, Proposal
from jaxbid.model.noise import PhotonTransfer
from jaxbid.model.numbers import Number, leaf
from jaxbid.operators.linear import total
from jaxbid.operators.networks import Features, Perceptron, UNet, Vector
from jaxbid.operators.space import Field, Power, Scalar, Space

SWEEPS = 6
# Up to so many deviations of the noise from the ground, the network sees the light, and then its logarithm.
_KNEE = 4.0
# The squared frequencies below which the gain of the PSF is averaged, within a plane and across the planes.
_BANDS = (0.03, 0.2, 1.0, 30.0)
_CLUES, _CONTEXT = 8 + 2 * len(_BANDS) + SWEEPS, 32
# A signal is shown as an image of so many equal rows.
_ROWS = 8


class SourceNetwork(eqx.Module):
    """The weights of `LearnedSources`."""

    context: Perceptron
    image: UNet

    def __init__(self, rng: np.random.Generator | None = None) -> None:
        self.context = Perceptron(_CLUES, _CONTEXT, rng, 1.0)
        levels = (32, 0, 1), (48, 1, 1), (64, 1, 0)
        self.image = UNet(12, 8, _CONTEXT, levels, rng, patch=2, pools=False)


class _SourceMemory(NamedTuple):
    step: Scalar
    clues: Vector
    noise: Field
    shown: Field
    misfit: Field
    features: Features


class LearnedSources(AbstractLearnedPrior):
    """A network proposes the scene, how firmly each sample is held to it, and the trust in each pixel.

    It sees every detail relative to the contrast around it, and is told how far that stands out of the noise.
    So one set of weights suits any units and exposure, and the sky beside a bright star. No light is 0.

    Attributes:
        transfer: The noise at the scales that the blur leaves, at a precision of 1.
        sharing: How many times less one pixel scatters, because neighbours share their noise.
        is_estimated: 1 if the PSF is an estimate, and otherwise 0.
        is_signed: 1 if some sources are negative.
    """

    network: SourceNetwork
    transfer: PhotonTransfer
    sharing: Number = eqx.field(default=1.0, converter=leaf)
    is_estimated: Number = eqx.field(default=0.0, converter=leaf)
    is_signed: Number = eqx.field(default=0.0, converter=leaf)

    def first(self, estimates: Estimates) -> Proposal:
        observed, knee = estimates.observed, self._knee(estimates)
        space = estimates.blur.space
        level = space.invert(
            space.transform(observed) * _binomial(space, range(observed.ndim), observed.dtype)
        )
        variance, height = self._variance(estimates, level), level - self.transfer.ground
        noise = jnp.sqrt(variance / (knee**2 + height**2))
        features = self.network.image.blank_memory(_as_planes(observed).shape, observed.dtype)
        step, shown = jnp.zeros((), observed.dtype), self.shown(level, knee)
        misfit = estimates.seen * (observed - level) * jax.lax.rsqrt(variance)
        memory = _SourceMemory(step, self._clues(estimates), noise, shown, misfit, features)
        return Proposal(1 / variance, None, None, {"image": Belief(level)}, memory, 1 / variance)

    def next(self, estimates: Estimates, previous: Proposal) -> Proposal:
        (step, clues, noise, before, misfit, features), knee = previous.memory, self._knee(estimates)
        observed, now = estimates.observed, self.shown(estimates.image, knee)
        space, lateral = estimates.blur.space, range(now.ndim)[-2:]
        spectrum, near, far = space.transform(now), *(_binomial(space, lateral, now.dtype, n) for n in (1, 2))
        details = [space.invert(spectrum * gain) for gain in (near - 1, near * (far - 1))]
        # Rounding, too, is noise.
        sizes = jnp.sqrt(details[0] ** 2 + details[1] ** 2 + noise**2 + 1e-8)
        contrast = jnp.maximum(space.invert(space.transform(sizes) * near), 1e-5)
        above, below = (jnp.roll(now, step, 0) if now.ndim == 3 else now for step in (1, -1))
        details += [before - now, above - now, below - now]
        is_clipped = observed >= estimates.ceiling
        planes = [
            *(_limited(2 * each / contrast) for each in details),
            *(_limited(misfit), _limited(2 * now), now / 3),
            *(jnp.log(contrast / (noise + 1e-6)) - 0.5, jnp.log(contrast) / 2 + 0.7),
            *(2 * (1 - estimates.seen), 2 * is_clipped * estimates.seen),
        ]
        context = self.network.context(
            jnp.concatenate([clues, jnp.minimum(step, SWEEPS - 1) == jnp.arange(SWEEPS, dtype=step.dtype)])
        )
        output, features, _ = self.network.image(
            jnp.stack([_as_planes(each) for each in planes]), context, features
        )
        output = output.mean(1) if now.ndim == 1 else output
        changes = (
            contrast,
            2 * details[0],
            2 * details[1],
            details[2],
            details[3] + details[4],
            -_limited(now) / 2,
        )
        change, trust, hold = jnp.unstack(self.network.image.unfused(_read_out, (output, changes)))
        # What is as faint as the noise is smoothed. A bright peak changes little, and at most doubles.
        change = (change + details[0] * noise**2 / (noise**2 + contrast**2 / 4)) / (1 + 2 * contrast)
        change /= 1 + 1.4 * jnp.maximum(change * _limited(now) / 3, 0)
        grown = jnp.exp(jnp.clip(now + change, jnp.minimum(now, 0) - 2, jnp.maximum(now, 0) + 2))
        image = jnp.maximum(self.transfer.ground + knee * (grown - 1 / grown) / 2, 0)

        predicted = estimates.blur.apply(image)[0]
        variance = self._variance(estimates, predicted)
        # A clipped pixel says only that the light reached the ceiling.
        is_heeded = ~(is_clipped & (predicted > observed))
        # In signed data a deep dip is a source, and no flaw to pass over.
        trust = is_heeded * jnp.exp(jnp.clip(2 * trust, jnp.where(self.is_signed, -1, -12), 2)) / variance
        hold = jnp.exp(jnp.clip(3 * hold - 1, -15, 7) - 2 * jnp.log(contrast * knee * (grown + 1 / grown)))
        misfit = is_heeded * estimates.seen * (observed - predicted) * jax.lax.rsqrt(variance)
        memory = _SourceMemory(step + 1, clues, noise, self.shown(image, knee), misfit, features)
        return Proposal(trust, None, None, {"image": Belief(image)}, memory, hold)

    def shown(self, light: Field, knee: Scalar) -> Field:
        """The inverse sinh of the height above the ground."""
        height = (light - self.transfer.ground) / knee
        return jnp.sign(height) * jnp.log(jnp.abs(height) + jnp.sqrt(height**2 + 1))

    def _knee(self, estimates: Estimates) -> Scalar:
        return _KNEE * jnp.sqrt(self._variance(estimates, self.transfer.ground))

    def _variance(self, estimates: Estimates, light: Array | Number) -> Array:
        return self.transfer.variance(jnp.asarray(light)) / estimates.precision

    def _clues(self, estimates: Estimates) -> Vector:
        space, dtype, noise = estimates.blur.space, estimates.observed.dtype, self._knee(estimates) / _KNEE
        squares, gains = (
            [jnp.asarray(each, dtype) ** 2 for each in space.frequencies()],
            estimates.blur.power()[0],
        )
        lateral, axial = sum(squares[-2:]), squares[0] * (len(squares) == 3)
        bands = [
            *(jnp.exp(-lateral / most - axial) for most in _BANDS),
            *(jnp.exp(-axial / most - lateral / 0.3) for most in _BANDS),
        ]
        clues = [
            *(len(squares) == 1, len(squares) == 3, self.is_estimated, 2 * self.is_signed),
            1.5 * jnp.log(self.sharing),
            jnp.arcsinh(self.transfer.ground / noise) / 2 - 0.7,
            jnp.arcsinh(10 * self.transfer.shot / estimates.precision / noise) - 1,
            jnp.log(space.average(gains) + 1e-6) / len(squares) + 1.7,
            *(
                jnp.log(space.average(gains * band) / space.average(band) + 1e-5) / 1.5 + 0.7
                for band in bands
            ),
        ]
        return jnp.clip(jnp.stack([jnp.asarray(each, dtype) for each in clues]), -3, 3)


def _read_out(parts: tuple[Array, tuple[Field, ...]]) -> Array:
    """The sum of the changes, each times its output, and then the other outputs."""
    outputs, changes = jnp.unstack(parts[0]), parts[1]
    return jnp.stack([total(list(map(jnp.multiply, outputs, changes))), *outputs[len(changes) :]])


def _as_planes(field: Field) -> Array:
    return jnp.broadcast_to(field, (_ROWS, len(field))) if field.ndim == 1 else field


def _limited(values: Array) -> Array:
    return values * jax.lax.rsqrt(1 + values**2 / 9)


def _binomial(space: Space, axes: range, dtype: jnp.dtype, step: int = 1) -> Power:
    """The gain of the filter (1, 2, 1) / 4 along these axes, with its taps `step` apart."""
    first, *others = (jnp.asarray(np.cos(space.frequencies()[axis] * step / 2) ** 2, dtype) for axis in axes)
    return math.prod(others, start=first)
