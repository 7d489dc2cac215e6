"""What is known of a field: a mean, and a covariance in one of several compact forms."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.operators.linear import AbstractOperator
from jaxbid.operators.space import Field, Power, Scalar, Space, squared_modulus


class AbstractCovariance(eqx.Module):
    """The few questions that factors ask of a field's deviation δ from its mean."""

    space: eqx.AbstractVar[Space]

    @abc.abstractmethod
    def variance(self) -> Field:
        """E[δ²] of each sample."""

    @abc.abstractmethod
    def response_variance(self, operator: AbstractOperator) -> Float[Array, "*#responses"]:
        """E[operator(δ)²]."""

    @abc.abstractmethod
    def periodogram(self, weight: Float[Array, "*#canvas"]) -> Power:
        """E|DFT(δ)|², with each place counted by the likelihood's `weight` there."""

    @abc.abstractmethod
    def log_determinant(self) -> Scalar: ...


class DiagonalCovariance(AbstractCovariance):
    """Independent samples."""

    variances: Field
    space: Space = eqx.field(static=True)

    def variance(self) -> Field:
        return self.variances

    def response_variance(self, operator: AbstractOperator) -> Float[Array, "*#responses"]:
        return jnp.maximum(operator.squared().apply(self.variances), 0)

    def periodogram(self, weight: Float[Array, "*#canvas"]) -> Power:
        return jnp.sum(self.variances * (jnp.mean(weight) if self.space.is_kernel else weight))

    def log_determinant(self) -> Scalar:
        return jnp.sum(jnp.log(self.variances))


class SpectralCovariance(AbstractCovariance):
    """Independent frequencies. A field smaller than the canvas is taken as a window on such a process."""

    eigenvalues: Power
    space: Space = eqx.field(static=True)

    def variance(self) -> Field:
        return jnp.full(self.space.shape, self.space.average(self.eigenvalues))

    def response_variance(self, operator: AbstractOperator) -> Float[Array, "*#responses"]:
        variance = self.space.average(operator.power().astype(self.eigenvalues.dtype) * self.eigenvalues)
        return operator.per_response(variance)

    def periodogram(self, weight: Float[Array, "*#canvas"]) -> Power:
        return self.space.size * jnp.mean(weight) * self.eigenvalues

    def log_determinant(self) -> Scalar:
        return self.space.size * self.space.average(jnp.log(self.eigenvalues))


class FactoredCovariance(AbstractCovariance):
    """The mean outer product of some deviations: random draws, or the columns of an exact square root."""

    deviations: Float[Array, "deviations *field"]
    variances: Field
    log_volume: Scalar
    space: Space = eqx.field(static=True)

    def variance(self) -> Field:
        return self.variances

    def response_variance(self, operator: AbstractOperator) -> Float[Array, "*#responses"]:
        return self._average(lambda deviation: operator.apply(deviation) ** 2)

    def periodogram(self, weight: Float[Array, "*#canvas"]) -> Power:
        window = safe_sqrt(jnp.mean(weight) if self.space.is_kernel else weight)
        return self._average(lambda deviation: squared_modulus(self.space.transform(window * deviation)))

    def log_determinant(self) -> Scalar:
        return self.log_volume

    def _average(self, function: Callable[[Field], Array]) -> Array:
        """One deviation at a time, which needs no more memory than a single field."""
        zero = jnp.zeros_like(jax.eval_shape(function, self.variances))
        total, _ = jax.lax.scan(lambda total, each: (total + function(each), None), zero, self.deviations)
        return total / len(self.deviations)


def safe_sqrt(values: Array) -> Array:
    """A square root whose derivative at 0 is 0, not infinite."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


class Belief(eqx.Module):
    """A Gaussian over one field; with no covariance, a point."""

    mean: Field
    covariance: AbstractCovariance | None = None

    def response_variance(self, operator: AbstractOperator) -> Float[Array, "*#responses"]:
        if self.covariance is None:
            return jnp.zeros((), self.mean.dtype)
        return self.covariance.response_variance(operator)

    def variance(self) -> Field:
        return jnp.zeros_like(self.mean) if self.covariance is None else self.covariance.variance()

    def entropy(self) -> Scalar:
        """The differential entropy. That of a point is an infinite constant, and is left out."""
        if self.covariance is None:
            return jnp.zeros((), self.mean.dtype)
        return (self.covariance.log_determinant() + self.mean.size * (1 + jnp.log(2 * jnp.pi))) / 2
