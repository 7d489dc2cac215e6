"""What the inference of hyperparameters needs besides the conjugate update of a precision.

A number with no such update takes Newton steps on the free energy, in its logarithm.

The normalising constant of several priors on one field is not known, nor is the volume around a point
estimate. For both, each factor stands in as a fixed circulant Gaussian, scaled by a power of its precision.
That gives one more term of the free energy, which is exact for a periodic Gaussian model.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbid.model.factors import AbstractFactor, Beliefs
from jaxbid.model.gaussians import Belief, SpectralCovariance
from jaxbid.model.hyperpriors import Gamma, Strength, started, substituted
from jaxbid.model.priors.base import PriorFactor
from jaxbid.operators.space import EXACT, Power, Scalar, Space, varying

Values = dict[str, Float[Array, "..."]]

# The longest step in the logarithm, and the shares of a step that are tried.
_LONGEST, _TRIALS = 1.5, (1.0, 0.3, 0.05, 0.0)
# A number with no mean starts at the best of the half powers of ten up to this one, either way from 1.
_DECADES = 6
# The steps towards the variance at which a prior's stand-in is taken.
_ROUNDS = 16


def cost(factor: AbstractFactor, values: Values, beliefs: Beliefs, precision: Strength, share: Any) -> Scalar:
    """A factor's whole part of the free energy, with its parameters at `values`."""
    given = factor.given(values)
    energy = given.free_energy(beliefs, precision, share)
    if not (parameters := factor.parameters):
        return energy
    size = given.statistics(beliefs, precision, share).size
    for name, hyperprior in parameters.items():
        inner = substituted(hyperprior, {key: values[key] for key in parameters.keys() - {name}}, name)
        energy += inner.point_cost(values[name], size)
    return energy + given.log_normaliser()


def first_precision(factor: AbstractFactor, beliefs: Beliefs) -> Strength:
    """Where the precision of a factor, whose parameters have been given, starts."""
    if not isinstance(factor.precision, Gamma):
        return jnp.asarray(factor.precision)
    return factor.limited(factor.precision.start(factor.statistics(beliefs, None, factor.even_share)))


def first_values(factor: AbstractFactor, beliefs: Beliefs) -> Values:
    """Each parameter's prior mean, or else the order of magnitude that best suits the first guesses."""
    dtype, parameters = beliefs["image"].mean.dtype, factor.parameters
    values = {
        name: jnp.minimum(jnp.asarray(started(each), dtype), each.most or jnp.inf)
        for name, each in parameters.items()
    }

    def cost_of(name: str, value: Scalar) -> Scalar:
        trial = values | {name: value}
        precision = first_precision(factor.given(trial), beliefs)
        return cost(factor, trial, beliefs, precision, factor.even_share)

    for name in (name for name, each in parameters.items() if each.expected is None):
        trials = jnp.logspace(-_DECADES, _DECADES, 4 * _DECADES + 1, dtype=dtype)
        costs = jax.lax.map(functools.partial(cost_of, name), trials)
        values[name] = trials[jnp.argmin(jnp.where(jnp.isfinite(costs), costs, jnp.inf))]
    return values


def descended(
    objective: Callable[[Values], Scalar], values: Values, limits: Mapping[str, int | None]
) -> Values:
    """One Newton step in the logarithms, shortened until `objective` does not rise."""
    logs, rebuild = ravel_pytree(jax.tree.map(jnp.log, values))
    most = ravel_pytree(
        {name: jnp.full_like(each, math.log(limits[name] or math.inf)) for name, each in values.items()}
    )[0]

    def of_logs(logs: Float[Array, " parameters"]) -> Scalar:
        return objective(jax.tree.map(jnp.exp, rebuild(logs)))

    curvature, slope = jax.jacfwd(lambda logs: (jax.grad(of_logs)(logs),) * 2, has_aux=True)(logs)
    # A number that presses against its limit stays there, and must not turn the step of the others.
    is_free = (logs < most - 1e-5) | (slope > 0)
    curvature = jax.lax.stop_gradient(
        jnp.where(is_free & is_free[:, None], curvature, jnp.eye(len(logs), dtype=logs.dtype))
    )
    sizes, axes = jnp.linalg.eigh(curvature)
    along = jnp.matmul(jnp.where(is_free, slope, 0), axes, precision=EXACT)
    along /= jnp.maximum(jnp.abs(sizes), jnp.abs(along) / _LONGEST) + jnp.finfo(logs.dtype).tiny ** 0.25
    step = jnp.matmul(axes, along, precision=EXACT)
    trials = jnp.minimum(logs - jnp.array(_TRIALS, logs.dtype)[:, None] * jnp.nan_to_num(step), most)
    costs = jax.lax.map(of_logs, jax.lax.stop_gradient(trials))
    # Within rounding the whole step is taken, so that a fixed point keeps its derivative.
    is_good = costs <= costs[-1] + 2 * jnp.finfo(logs.dtype).eps * jnp.abs(costs[-1])
    return jax.tree.map(jnp.exp, rebuild(trials[jnp.argmax(is_good)]))


class StandIn(NamedTuple):
    """The circulant curvature that stands for a factor, `spectrum * exp(level(precision))`.

    Attributes:
        power: The power of each precision to which the curvature is proportional.
        precision: Where the level is 0.
    """

    spectrum: Power
    power: Strength
    precision: Strength

    @staticmethod
    def of_prior(factor: PriorFactor, field: str, beliefs: Beliefs) -> "StandIn":
        """The prior's bound at white noise of the variance that this very bound gives a sample."""
        space, scale, declared = factor.domain.space, factor.domain.scale, factor.precision

        def at(variance: Scalar) -> StandIn:
            spread, shrinking = (
                SpectralCovariance(eigenvalues=variance, space=space),
                jnp.sqrt(variance) / scale,
            )
            white = {name: Belief(shrinking * beliefs[name].mean, spread) for name in factor.fields}
            alone, idle = (factor.statistics(white, None, share) for share in (1.0, 0.0))
            count = alone.exponent - idle.exponent
            usual = declared.update(alone) if isinstance(declared, Gamma) else jnp.asarray(declared)
            # A power of `s` is taken at the strength that suits the variance, and scaled from there.
            precision = jnp.where(count > 0, count / jnp.where(count > 0, alone.energy, 1), usual)
            message = factor.message(field, white, factor.tighten(white, precision), precision)
            return StandIn(message.spectrum(), 2 * count * alone.size / space.size, precision)

        def refined(_: Any, carried: tuple[Scalar, StandIn]) -> tuple[Scalar, StandIn]:
            found = at(carried[0])
            variance = jnp.where(jnp.mean(found.power) > 0, carried[0], 1 / space.average(found.spectrum))
            return varying((jnp.clip(variance, (1e-4 * scale) ** 2, (10 * scale) ** 2), found))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, scale))
        return jax.lax.fori_loop(0, _ROUNDS, refined, varying((scale**2, blank)))[1]

    @staticmethod
    def of_likelihood(factor: AbstractFactor, field: str, beliefs: Beliefs) -> "StandIn":
        one = jnp.ones((), beliefs[field].mean.dtype)
        # At a precision of 0 no pixel is an outlier.
        message = factor.message(field, beliefs, factor.tighten(beliefs, 0 * one), one)
        return StandIn(message.spectrum(), one, one)

    def level(self, precision: Strength) -> Scalar:
        tiny = jnp.finfo(self.spectrum.dtype).tiny
        return jnp.mean(self.power * (jnp.log(precision + tiny) - jnp.log(self.precision + tiny)))


class SharedField(eqx.Module):
    """The term of the free energy by which the factors of one field share its degrees of freedom.

    With `S` the sum of the priors' stand-ins, it is `-½ log det S`. For a point estimate it is
    `½ log det (1 + D / S)`, where `D` is that of the likelihoods: the Occam factor of Laplace's method.

    Attributes:
        likelihoods: Empty, unless the field is such a point.
        seen: The number of observations for each sample of the field, up to 1.
    """

    priors: dict[str, StandIn]
    likelihoods: dict[str, StandIn]
    seen: Scalar
    space: Space = eqx.field(static=True)

    @property
    def stand_ins(self) -> dict[str, StandIn]:
        return self.priors | self.likelihoods

    def free_energy(self, precision: Callable[[str], Strength]) -> Scalar:
        return self._of_levels(self._levels(precision))

    def shares(self, precision: Callable[[str], Strength]) -> dict[str, Scalar]:
        """For a prior, the part of the field that it counts. For a likelihood, minus what it fits."""
        slopes = jax.grad(self._of_levels)(self._levels(precision))
        return {name: -2 * slope / self.space.size for name, slope in slopes.items()}

    def _levels(self, precision: Callable[[str], Strength]) -> dict[str, Scalar]:
        return {name: each.level(precision(name)) for name, each in self.stand_ins.items()}

    def _of_levels(self, levels: dict[str, Scalar]) -> Scalar:
        def log_sum(parts: dict[str, StandIn]) -> Power:
            # The strengths of two like penalties add up, so the curvatures add in that root of theirs.
            root = functools.reduce(jnp.maximum, (jnp.mean(each.power) for each in parts.values()), 1.0)
            logs = ((jnp.log(each.spectrum) + levels[name]) / root for name, each in parts.items())
            return root * functools.reduce(jnp.logaddexp, logs)

        logs = -log_sum(self.priors)
        if self.likelihoods:
            logs = self.seen * jax.nn.softplus(log_sum(self.likelihoods) - jnp.log(self.seen) + logs)
        return self.space.size * self.space.average(logs) / 2
