"""Factors: a model's parts, bound to the fields that they join."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength, hyperpriors, strength_cost, substituted
from jaxbid.model.numbers import Number
from jaxbid.operators.space import Scalar, Space

Beliefs = Mapping[str, Belief]
Share = Scalar | float


class AbstractFactor(eqx.Module):
    """One term of the free energy. The sweep knows a model through this interface alone.

    A factor has one precision, whose `Gamma` has a conjugate update. Any other `Gamma` in it is a parameter,
    which the sweep replaces by its current value before it calls the factor.

    Attributes:
        path: That of its prior or noise model within the model, with which the names of its parameters start.
        even_share: Its part of the degrees of freedom, if all the priors on each field had the same.
    """

    path: str = eqx.field(static=True, default="", kw_only=True)
    even_share: float = eqx.field(static=True, default=1.0, kw_only=True)

    # The field that holds its prior or noise model, and the field of that which holds its precision.
    part: ClassVar[str]
    precision_field: ClassVar[str]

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

    def limited(self, precision: Strength) -> Strength:
        """The nearest precision that inference may reach."""
        return precision

    def sampling_obstacle(self) -> str | None:
        """Its name and why it cannot be sampled, or `None` if the next two methods are exact for it."""
        return f"{type(getattr(self, self.part)).__name__}, is no Gaussian scale mixture"

    def draw_bound(self, key: PRNGKeyArray, beliefs: Beliefs, precision: Strength) -> Any:
        """The bound, drawn from its posterior given the fields. That of a Gaussian is certain."""
        return self.tighten(beliefs, precision)

    def draw_precision(self, key: PRNGKeyArray, beliefs: Beliefs, precision: Strength) -> Strength:
        """An inferred precision, drawn from its posterior given the fields."""
        assert isinstance(self.precision, Gamma)
        statistics = self.statistics(beliefs, precision, 1.0)
        shape = self.precision.posterior_shape(statistics)
        return self.precision.update(statistics) * jax.random.gamma(key, shape, dtype=precision.dtype) / shape

    def weights(self, bound: Any, precision: Strength) -> Any:
        """What `Posterior.weights` holds of it."""
        return None

    def log_normaliser(self) -> Scalar | float:
        """The part of the logarithm of its normalising constant that depends on its parameters."""
        return 0.0

    @property
    def precision_name(self) -> str:
        return f"{self.path}.{self.precision_field}"

    @property
    def parameters(self) -> dict[str, Gamma]:
        """Each `Gamma` that has no conjugate update, under its name."""
        found = hyperpriors(getattr(self, self.part), self.path)
        return {name: each for name, each in found.items() if name != self.precision_name}

    def given(self, values: Mapping[str, Any]) -> Any:
        """This factor with each `Gamma` that `values` names replaced by its value."""
        if not values:
            return self
        part = substituted(getattr(self, self.part), values, self.path)
        return eqx.tree_at(lambda each: getattr(each, self.part), self, part)


class LatentFactor(AbstractFactor):
    """White Gaussian noise between the image and a latent one.

    Attributes:
        declared: Its precision under the key `"precision"`, or nothing if it shares that of the latent prior.
        scale: A typical size of the image's values.
    """

    declared: dict[str, Gamma | Number]
    space: Space = eqx.field(static=True)
    scale: Scalar

    part: ClassVar[str] = "declared"
    precision_field: ClassVar[str] = "precision"

    @property
    def fields(self) -> tuple[str, ...]:
        return ("image", "latent")

    @property
    def precision(self) -> Gamma | Number | str:
        return self.declared.get("precision", "latent")

    def tighten(self, beliefs: Beliefs, precision: Strength) -> None:
        return None

    def message(self, field: str, beliefs: Beliefs, bound: None, precision: Strength) -> Quadratic:
        other = beliefs["latent" if field == "image" else "image"].mean
        return Quadratic(self.space, power=jnp.mean(precision), slope=-jnp.mean(precision) * other)

    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        image, latent = beliefs["image"], beliefs["latent"]
        squares = (image.mean - latent.mean) ** 2 + image.variance() + latent.variance()
        # The two start out equal, which says nothing of how far apart they are.
        floor = (1e-1 if precision is None else 1e-4) * self.scale
        return Statistics(jnp.asarray(0.5, floor.dtype), (jnp.mean(squares) + floor**2) / 2, squares.size)
