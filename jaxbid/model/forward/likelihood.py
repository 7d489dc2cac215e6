"""The likelihood, the factor that ties the unknowns to one observed array."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxbid.model.arguments import require_shape
from jaxbid.model.custom import as_penalty
from jaxbid.model.factors import AbstractFactor, Beliefs, Share
from jaxbid.model.forward.couplings import AbstractCoupling
from jaxbid.model.forward.observation import Observation, Weights
from jaxbid.model.forward.views import AbstractView, Misfit
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength, strength_cost
from jaxbid.model.noise.base import AbstractNoise
from jaxbid.model.numbers import Number
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.filters import NamedFilters, stencil
from jaxbid.operators.space import Field, Scalar, Space


class NoiseBound(NamedTuple):
    """Each pixel's weight at precision 1, and the prediction for which it was found."""

    weight: Weights
    predicted: Field


class Likelihood(AbstractFactor):
    """`observation ≈ forward(image)`, whatever the forward model."""

    noise: AbstractNoise
    observation: Observation
    coupling: AbstractCoupling
    views: Mapping[str, AbstractView]
    psf_side: Scalar
    source: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        declared = self.precision.mean if isinstance(self.precision, Gamma) else self.precision
        require_shape("The noise's precision", declared, self.coupling.shape)

    @property
    def fields(self) -> tuple[str, ...]:
        return self.coupling.fields

    @property
    def precision(self) -> Gamma | Number:
        return self.noise.precision

    def tighten(self, beliefs: Beliefs, precision: Strength) -> NoiseBound:
        predicted, squares = self._moments(beliefs)
        weight = self._relative_precision(predicted)
        return NoiseBound(weight * self._penalty_weight(precision * weight * squares), predicted)

    def message(self, field: str, beliefs: Beliefs, bound: NoiseBound, precision: Strength) -> Quadratic:
        misfit = Misfit(
            blur=self.coupling.operator(field, beliefs),
            other=self.coupling.other(field, beliefs),
            current=self.coupling.current(field, beliefs),
            observed=self.observation.values,
            predicted=bound.predicted,
            weight=precision * bound.weight,
            seen=self.observation.weight > 0,
            psf_side=self.psf_side,
            source=self.source,
        )
        return self.coupling.passed_on(field, beliefs, self.views[field].message(misfit))

    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        predicted, squares = self._moments(beliefs)
        weight, data = self._relative_precision(predicted), self.observation
        if precision is None:
            # A start that copies the data fits it exactly; its roughness bounds the noise from above.
            roughness = stencil([NamedFilters("laplacian")], self._data_space(beliefs)).apply(data.values)[0]
            energy = jnp.maximum(data.total(weight * squares), data.total(weight * roughness**2) / 2)
        else:
            energy = data.total(weight * squares * self._penalty_weight(precision * weight * squares))
        return Statistics(jnp.asarray(0.5, energy.dtype), energy / data.count / 2, data.count)

    def free_energy(self, beliefs: Beliefs, precision: Strength, share: Share) -> Scalar:
        predicted, squares = self._moments(beliefs)
        weight, data = self._relative_precision(predicted), self.observation
        weight = jnp.where(weight > 0, weight, 1)
        energy = (
            self.noise.penalty(jnp.sqrt(precision * weight * squares)) - jnp.log(weight / (2 * jnp.pi)) / 2
        )
        normaliser = Statistics(jnp.asarray(0.5, energy.dtype), jnp.zeros((), energy.dtype), data.count)
        return data.total(energy) + strength_cost(self.precision, precision, normaliser)

    def tempered(self, precision: Strength, share: Scalar) -> Strength:
        """`precision`, lowered until the noise is at least this share of the data's standard deviation."""
        data = self.observation
        variance = jnp.mean(self.noise.variance(data.values, data.scale)) / precision
        return precision / jnp.maximum((data.scale * share) ** 2 / variance, 1)

    def _data_space(self, beliefs: Beliefs) -> Space:
        """The image's, if the data lie over it."""
        space, shape = self.coupling.operator("image", beliefs).space, self.observation.values.shape
        return space if shape == space.shape else Space.plain(shape)

    def _relative_precision(self, predicted: Field) -> Weights:
        data, ceiling = self.observation, self.noise.ceiling
        weight = data.weight / self.noise.variance(predicted, data.scale)
        if ceiling is None:
            return weight
        # A clipped pixel says only that the light reached the ceiling.
        return jnp.where((data.values >= ceiling) & (predicted > data.values), 1e-3 * weight, weight)

    def _penalty_weight(self, squares: Field) -> Weights:
        return as_penalty(self.noise.penalty).weight(squares + 1e-8)

    def _moments(self, beliefs: Beliefs) -> tuple[Field, Field]:
        """The mean prediction, and the expected squared residual (Babacan et al., eq. 39)."""
        data, (predicted, variance) = self.observation, self.coupling.prediction(beliefs)
        return predicted[0], ((data.values - predicted) ** 2 + (1e-6 * data.scale) ** 2 + variance)[0]
