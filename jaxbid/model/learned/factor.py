"""A network as a way to tighten a bound: it proposes the target and the weights of the next quadratic."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbid.model.factors import AbstractFactor, Beliefs, Share
from jaxbid.model.forward.likelihood import Likelihood, NoiseBound
from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength
from jaxbid.model.numbers import Number, leaf
from jaxbid.operators.linear import AbstractOperator
from jaxbid.operators.space import Field, Power, Scalar, Space, Spectrum

Mask = Float[Array, "*canvas"]


class Estimates(NamedTuple):
    """What a network is shown of a fit.

    Attributes:
        seen: From 0, where nothing was observed, to 1.
        ceiling: Where the sensor saturates; far above all values if it does not.
        psf: Its present mean, if it is unknown, and `support` where it may be other than 0.
    """

    observed: Field
    seen: Mask
    ceiling: Scalar
    image: Field
    blur: AbstractOperator
    psf: Float[Array, "*kernel"] | None
    support: Bool[Array, "*kernel"] | None


class Proposal(NamedTuple):
    """A learned bound.

    Attributes:
        trust: The weight of each observed pixel, from 0 to 1.
        power: The circulant curvature of the prior on the image, and `pull` that times its target.
        beliefs: What the network itself believes, of unknown fields and of any other quantities.
        memory: What it hands on to its next step.
    """

    trust: Mask
    power: Power
    pull: Spectrum
    beliefs: dict[str, Belief]
    memory: Any


class AbstractLearnedPrior(eqx.Module):
    """A prior that bounds itself and the likelihood together, by looking at the data and the estimates."""

    strength: Number = eqx.field(default=1.0, converter=leaf, kw_only=True)

    @abc.abstractmethod
    def first(self, estimates: Estimates) -> Proposal:
        """The bound before there is anything to look at but the data."""

    @abc.abstractmethod
    def next(self, estimates: Estimates, previous: Proposal) -> Proposal: ...


class LearnedFactor(AbstractFactor):
    """Stands in for a likelihood, and adds the prior. It has no energy, only its bounds."""

    prior: AbstractLearnedPrior
    likelihood: Likelihood
    support: Bool[Array, "*kernel"] | None

    @property
    def fields(self) -> tuple[str, ...]:
        return self.likelihood.fields

    @property
    def precision(self) -> Gamma | Number:
        return self.likelihood.precision

    def tighten(self, beliefs: Beliefs, precision: Strength) -> Proposal:
        return self.prior.first(self._estimates(beliefs))

    def retighten(self, beliefs: Beliefs, precision: Strength, bound: Proposal) -> Proposal:
        return self.prior.next(self._estimates(beliefs), bound)

    def proposed(self, bound: Proposal) -> dict[str, Belief]:
        return bound.beliefs

    def message(self, field: str, beliefs: Beliefs, bound: Proposal, precision: Strength) -> Quadratic:
        space, strength = self.likelihood.coupling.operator(field, beliefs).space, self.prior.strength
        if field != "image":
            target = bound.beliefs[field].mean
            return Quadratic(space, power=jnp.ones((), target.dtype), slope=-target)
        data = NoiseBound(bound.trust * self._seen, self.likelihood.observation.values)
        prior = Quadratic(space, strength * bound.power, strength * bound.pull)
        return self.likelihood.message(field, beliefs, data, precision) + prior

    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        raise ValueError(
            "A network has no free energy, so give the noise a precision and fit it with record=False."
        )

    @property
    def _seen(self) -> Mask:
        data = self.likelihood.observation
        return jnp.broadcast_to(jnp.minimum(data.weight, 1), data.values.shape)

    def _estimates(self, beliefs: Beliefs) -> Estimates:
        coupling, observed = self.likelihood.coupling, self.likelihood.observation.values
        ceiling, psf = self.likelihood.noise.ceiling, coupling.other("image", beliefs)
        return Estimates(
            observed=observed,
            seen=self._seen,
            ceiling=jnp.asarray(1e30 if ceiling is None else ceiling, observed.dtype),
            image=beliefs["image"].mean,
            blur=coupling.operator("image", beliefs),
            psf=psf and psf.mean,
            support=self.support,
        )


def steepness(space: Space, dtype: jnp.dtype) -> Power:
    """The squared gain of the gradient at each frequency."""
    frequencies = space.frequencies()
    first, *others = (jnp.asarray(frequencies[axis], dtype) for axis in space.axes)
    return sum((2 - 2 * jnp.cos(each) for each in others), start=2 - 2 * jnp.cos(first))
