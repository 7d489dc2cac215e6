"""A prior that takes the observation itself as the default scene."""

import equinox as eqx
import jax.numpy as jnp

from jaxbid.model.beliefs import Belief
from jaxbid.model.hyperpriors import Statistics, Strength
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.priors.base import AbstractPrior, Bound, Domain
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import Field, Scalar


class Anchor(AbstractPrior):
    """A Gaussian around each observed value, whose standard deviation grows with that value.

    Bright places may change much and dark ones little, so light gathers where it was seen. That steadies a
    restoration against the errors of a measured or modelled PSF, as starting Richardson-Lucy from the data
    and stopping it early does. It uses the data twice, so it is a regulariser, and no true prior.

    Args:
        strength: One over the squared ratio of the standard deviation to the value.
        floor: Added to the values, so that the darkest may change too.
    """

    strength: Number = eqx.field(converter=leaf)
    floor: Number = eqx.field(converter=leaf)

    def tighten(self, belief: Belief, domain: Domain) -> Bound:
        return (jnp.maximum(_observed(domain), 0) + self.floor)[None] ** -2

    def message(self, bound: Bound, strength: Strength, domain: Domain) -> Quadratic:
        return domain.quadratic("identity", strength * bound, _observed(domain))

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        squares = (belief.mean - _observed(domain)) ** 2 + belief.variance()
        energy = jnp.sum(self.tighten(belief, domain) * squares) / 2
        return Statistics(jnp.zeros_like(energy), energy, 1)


def _observed(domain: Domain) -> Field:
    if domain.observed is None:
        raise ValueError("An Anchor is a prior for the image, and cannot be put on the PSF.")
    return domain.observed
