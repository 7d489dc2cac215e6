"""The likelihood, the one factor that joins the image and the PSF."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.model.custom import as_penalty
from jaxbid.model.factors import AbstractFactor, Beliefs, Share
from jaxbid.model.forward.views import AbstractView, Evidence
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength, strength_cost
from jaxbid.model.noise.base import AbstractNoise
from jaxbid.model.numbers import Number
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.filters import NamedFilters, stencil
from jaxbid.operators.linear import Convolution
from jaxbid.operators.space import Field, Scalar, Space

Weights = Float[Array, "*#canvas"]
_OTHER = {"image": "psf", "psf": "image"}


class Observation(eqx.Module):
    """The data on the canvas.

    Attributes:
        values: The pixels, continued smoothly where none was observed.
        weight: Each pixel's relative precision, 0 where it was not observed; a scalar if all are alike.
        count: The number of observed pixels.
        scale: A typical size of their variation, never 0.
    """

    values: Field
    weight: Weights
    count: Scalar
    scale: Scalar

    def total(self, values: Weights) -> Scalar:
        """The sum over the observed pixels."""
        return jnp.sum(jnp.where(self.weight > 0, jnp.broadcast_to(values, self.values.shape), 0))


class NoiseBound(NamedTuple):
    """Each pixel's weight at precision 1, and the prediction for which it was found."""

    weight: Weights
    predicted: Field


class Likelihood(AbstractFactor):
    """`observation ≈ psf * image`."""

    noise: AbstractNoise
    observation: Observation
    views: Mapping[str, AbstractView]
    spaces: Mapping[str, Space]
    psf_side: Scalar

    @property
    def fields(self) -> tuple[str, ...]:
        return ("image", "psf")

    @property
    def precision(self) -> Gamma | Number:
        return self.noise.precision

    def tighten(self, beliefs: Beliefs, precision: Strength) -> NoiseBound:
        predicted, squares = self._moments(beliefs)
        weight = self._relative_precision(predicted)
        return NoiseBound(weight * self._penalty_weight(precision * weight * squares), predicted)

    def message(self, field: str, beliefs: Beliefs, bound: NoiseBound, precision: Strength) -> Quadratic:
        evidence = Evidence(
            blur=self._blur(field, beliefs),
            other=beliefs[_OTHER[field]],
            current=beliefs[field].mean,
            observed=self.observation.values,
            predicted=bound.predicted,
            weight=precision * bound.weight,
            seen=self.observation.weight > 0,
            psf_side=self.psf_side,
        )
        return self.views[field].message(evidence)

    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        predicted, squares = self._moments(beliefs)
        weight, data = self._relative_precision(predicted), self.observation
        if precision is None:
            # A start that copies the data fits it exactly; its roughness bounds the noise from above.
            roughness = stencil([NamedFilters("laplacian")], self.spaces["image"]).apply(data.values)[0]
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

    def _blur(self, field: str, beliefs: Beliefs) -> Convolution:
        """The operator that takes `field` to the prediction."""
        other = _OTHER[field]
        return Convolution(
            transfer=self.spaces[other].transform(beliefs[other].mean), space=self.spaces[field]
        )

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
        image, psf, data = beliefs["image"], beliefs["psf"], self.observation
        blur = self._blur("image", beliefs)
        predicted = blur.apply(image.mean)
        squares = (data.values - predicted) ** 2 + (1e-6 * data.scale) ** 2 + image.response_variance(blur)
        if psf.covariance is not None:
            squares += psf.covariance.response_variance(self._blur("psf", beliefs))
        if psf.covariance is not None and image.covariance is not None:
            one = jnp.ones((), squares.dtype)
            both = psf.covariance.periodogram(one) * image.covariance.periodogram(one)
            squares += blur.space.average(both) / blur.space.size
        return predicted[0], squares[0]
