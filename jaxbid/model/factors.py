"""Factors: a model's parts, bound to the fields that they join."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength, strength_cost
from jaxbid.model.numbers import Number
from jaxbid.model.priors.base import AbstractPrior, Domain
from jaxbid.operators.space import Scalar

Beliefs = Mapping[str, Belief]
Share = Scalar | float


class AbstractFactor(eqx.Module):
    """One term of the free energy. The sweep knows a model through this interface alone."""

    @property
    @abc.abstractmethod
    def fields(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def precision(self) -> Gamma | Number | str:
        """Unknown, fixed, or the name of the factor whose precision it shares."""

    @abc.abstractmethod
    def tighten(self, beliefs: Beliefs, precision: Strength) -> Any:
        """The parameters of the quadratic bound that touches the factor at `beliefs`."""

    def retighten(self, beliefs: Beliefs, precision: Strength, bound: Any) -> Any:
        """The same in the course of a fit. Only a learned bound depends on the one before."""
        return self.tighten(beliefs, precision)

    def proposed(self, bound: Any) -> dict[str, Belief]:
        """What the bound itself believes, of fields and of any other quantities."""
        return {}

    @abc.abstractmethod
    def message(self, field: str, beliefs: Beliefs, bound: Any, precision: Strength) -> Quadratic:
        """The bound as a function of one field, averaged over the others."""

    @abc.abstractmethod
    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        """What the Gamma update needs. `precision` is `None` before there is one."""

    def free_energy(self, beliefs: Beliefs, precision: Strength, share: Share) -> Scalar:
        declared = self.precision if isinstance(self.precision, Gamma) else precision
        return strength_cost(declared, precision, self.statistics(beliefs, precision, share))


class PriorFactor(AbstractFactor):
    """A prior on one field, or on a linear combination of several."""

    prior: AbstractPrior
    domain: Domain
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def fields(self) -> tuple[str, ...]:
        return self.names

    @property
    def precision(self) -> Gamma | Number:
        return self.prior.strength

    def tighten(self, beliefs: Beliefs, precision: Strength) -> Any:
        return self.prior.tighten(self._own(beliefs), self.domain)

    def message(self, field: str, beliefs: Beliefs, bound: Any, precision: Strength) -> Quadratic:
        if len(self.names) == 1:
            return self.prior.message(bound, precision, self.domain)
        return self.prior.message_to(
            self.names.index(field), self._own(beliefs), bound, precision, self.domain
        )

    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        exponent, energy, size = self.prior.statistics(self._own(beliefs), self.domain, share)
        return Statistics(jnp.asarray(exponent, energy.dtype), energy, size)

    def _own(self, beliefs: Beliefs) -> Any:
        own = [beliefs[name] for name in self.names]
        return tuple(own) if len(own) > 1 else own[0]


class LatentFactor(AbstractFactor):
    """White Gaussian noise between the image and a latent one."""

    declared: Gamma | Number | str
    domain: Domain

    @property
    def fields(self) -> tuple[str, ...]:
        return ("image", "latent")

    @property
    def precision(self) -> Gamma | Number | str:
        return self.declared

    def tighten(self, beliefs: Beliefs, precision: Strength) -> None:
        return None

    def message(self, field: str, beliefs: Beliefs, bound: None, precision: Strength) -> Quadratic:
        other = beliefs["latent" if field == "image" else "image"].mean
        return Quadratic(self.domain.space, power=jnp.mean(precision), slope=-jnp.mean(precision) * other)

    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        image, latent = beliefs["image"], beliefs["latent"]
        squares = (image.mean - latent.mean) ** 2 + image.variance() + latent.variance()
        # The two start out equal, which says nothing of how far apart they are.
        floor = (1e-1 if precision is None else 1e-4) * self.domain.scale
        return Statistics(jnp.asarray(0.5, floor.dtype), (jnp.mean(squares) + floor**2) / 2, squares.size)
