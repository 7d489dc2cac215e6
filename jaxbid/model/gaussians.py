"""The two forms of a Gaussian over a field: a quadratic, which factors send, and a mean with a covariance."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.operators.linear import AbstractOperator, Responses
from jaxbid.operators.space import Field, Power, Scalar, Space, Spectrum, squared_modulus

Reweighting = Literal["power", "other"] | None


class Tangent(eqx.Module):
    """A term's `slope` at one `point`, and the eigenvalues of a circulant curvature that exceeds its own."""

    point: Field
    slope: Field
    power: Power


class Term(eqx.Module):
    """½ Σ weight · (operator(x) − target)².

    A factor may add a `tangent`, if that costs less than the weights. What no solver reads is not computed.
    If the weights are those of a bound, `reweighting` says whether its penalty is a power.
    """

    operator: AbstractOperator
    weight: Float[Array, "*#responses"]
    target: Responses | None = None
    source: str = eqx.field(static=True, default="a factor")
    tangent: Tangent | None = None
    reweighting: Reweighting = eqx.field(static=True, default=None)


class Quadratic(eqx.Module):
    """½ xᵀQx − bᵀx, kept as the parts that solvers treat differently. `None` is a zero part.

    Attributes:
        power: Eigenvalues of the circulant part of Q.
        pull: The spectrum of the part of b that is known in the Fourier domain.
        slope: A linear cost per sample, which is minus a part of b.
        terms: Weighted squares that are not circulant.
    """

    space: Space = eqx.field(static=True)
    power: Power | None = None
    pull: Spectrum | None = None
    slope: Field | None = None
    terms: tuple[Term, ...] = ()

    @staticmethod
    def of_filters(
        filters: AbstractOperator,
        weight: Float[Array, "*#responses"],
        source: str,
        reweighting: Reweighting = None,
    ) -> "Quadratic":
        """½ Σ weight · filters(x)², as a circulant part wherever it is one."""
        if filters.is_circulant and all(n == 1 for n in weight.shape[1:]):
            return Quadratic(filters.space, power=filters.total_power(weight).astype(weight.dtype))
        return Quadratic(
            filters.space, terms=(Term(filters, weight, source=source, reweighting=reweighting),)
        )

    @property
    def dtype(self) -> jnp.dtype:
        parts = (self.power, self.slope, *(term.weight for term in self.terms))
        return next(part.dtype for part in parts if part is not None)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.space,
            plus(self.power, other.power),
            plus(self.pull, other.pull),
            plus(self.slope, other.slope),
            self.terms + other.terms,
        )

    def frozen(self) -> "Quadratic":
        """With no derivative. NumPy leaves stay constants."""
        return jax.tree.map(
            lambda each: jax.lax.stop_gradient(each) if isinstance(each, jax.Array) else each, self
        )

    def pushed(self, force: Field) -> "Quadratic":
        """The same curvature with `force` for b, whose minimum is therefore Q⁻¹ force."""
        terms = tuple(dataclasses.replace(term, target=None) for term in self.terms)
        return Quadratic(self.space, self.power, slope=-force, terms=terms)

    def apply(self, field: Field) -> Field:
        """Qx."""
        parts = [term.operator.adjoint(term.weight * term.operator.apply(field)) for term in self.terms]
        if self.power is not None:
            parts.append(self.space.invert(self.power * self.space.transform(field)))
        return sum(parts, start=jnp.zeros_like(field))

    def gradient(self, field: Field) -> Field:
        """Qx − b, with differences taken early, where float32 loses least."""
        parts = [] if self.slope is None else [self.slope]
        for term in self.terms:
            residual = term.operator.apply(field) - (0 if term.target is None else term.target)
            parts.append(term.operator.adjoint(term.weight * residual))
        spectrum = plus(
            None if self.power is None else self.power * self.space.transform(field),
            None if self.pull is None else -self.pull,
        )
        if spectrum is not None:
            parts.append(self.space.invert(spectrum))
        return sum(parts, start=jnp.zeros_like(field))

    def spectrum(self) -> Power:
        """Eigenvalues of the circulant matrix nearest to Q, kept above 0 so that they can be inverted."""
        total = jnp.zeros((), self.dtype) if self.power is None else self.power
        for term in self.terms:
            total += term.operator.total_power(term.weight).astype(self.dtype)
        return invertible(jnp.broadcast_to(total, self.space.spectrum_shape))

    def diagonal(self) -> Field:
        """The diagonal of Q."""
        total = jnp.zeros((), self.dtype) if self.power is None else self.space.average(self.power)
        for term in self.terms:
            total += jnp.maximum(term.operator.squared().adjoint(term.weight), 0)
        return jnp.broadcast_to(total, self.space.shape) + jnp.finfo(total.dtype).tiny


def plus(first: Array | None, second: Array | None) -> Array | None:
    """The sum, where `None` is zero."""
    return second if first is None else first if second is None else first + second


def invertible(power: Power) -> Power:
    """Lift eigenvalues that are lost in the rounding of the transforms."""
    precision = jnp.finfo(power.dtype)
    return power + precision.eps**2 * jnp.abs(power.ravel()[0]) + precision.tiny**0.5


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
