"""The likelihood: the data on the canvas, the views that a field may have of them, and the factor."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbid.model.arguments import require_shape
from jaxbid.model.factors import AbstractFactor, Beliefs, Share
from jaxbid.model.forward.base import AbstractCoupling
from jaxbid.model.gaussians import Belief, Quadratic, Term, plus
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength, started, strength_cost
from jaxbid.model.noise import AbstractNoise, GaussianNoise
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.penalties import AbstractPenalty, as_penalty
from jaxbid.operators.linear import AbstractOperator, Convolution, NamedFilters, stencil
from jaxbid.operators.space import Field, Power, Scalar, Shape, Space, fill_unobserved, pad_centred

PixelWeights = Float[Array, "*#canvas"]


class Observation(eqx.Module):
    """The data on the canvas.

    Attributes:
        values: The pixels, continued smoothly where none was observed.
        weight: Each pixel's relative precision, 0 where it was not observed; a scalar if all are alike.
        count: The number of observed pixels.
        scale: A typical size of their variation, never 0.
    """

    values: Field
    weight: PixelWeights
    count: Scalar
    scale: Scalar

    def total(self, values: PixelWeights) -> Scalar:
        """The sum over the observed pixels."""
        return jnp.sum(jnp.where(self.weight > 0, jnp.broadcast_to(values, self.values.shape), 0))


def observe(
    values: Float[Array, "*frame"],
    weight: Float[Array, "*frame"] | None,
    canvas: Shape,
    channel_axis: int | None = None,
) -> Observation:
    """Lay the data in the middle of a canvas, which may be no larger than they are."""
    # Were the ones a constant, XLA would spend seconds of compiling on adding up a large image of them.
    seen = jax.lax.optimization_barrier(jnp.ones_like(values)) if weight is None else weight > 0
    seen = seen.astype(values.dtype)
    values, count = jnp.where(seen > 0, values, 0), jnp.sum(seen)
    mean = jnp.sum(values) / count
    # A constant image still needs a scale.
    variance = jnp.sum(seen * (values - mean) ** 2) / count + (1e-3 * mean) ** 2
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    if canvas == values.shape and weight is None:
        return Observation(values, jnp.ones((), values.dtype), count, scale)
    filled = fill_unobserved(pad_centred(values, canvas), pad_centred(seen, canvas), channel_axis)
    return Observation(filled, pad_centred(seen if weight is None else weight, canvas), count, scale)


class Misfit(NamedTuple):
    """The likelihood `½ Σ weight · (blur(field) − observed)²`, as one field sees it.

    `other` is the unknown with which `blur` convolves, if there is one, and `source` names the forward model.
    """

    blur: AbstractOperator
    other: Belief | None
    current: Field
    observed: Field
    predicted: Field
    weight: Float[Array, "*#canvas"]
    seen: Bool[Array, "*#canvas"]
    psf_side: Scalar
    source: str

    def spread(self) -> Power | None:
        """The curvature that the other field's uncertainty adds."""
        if self.other is None or self.other.covariance is None:
            return None
        return self.other.covariance.periodogram(self.weight)

    def convolution(self, view: str) -> Convolution:
        """`blur`, for a view that has no rule for any other operator."""
        if not isinstance(self.blur, Convolution):
            raise ValueError(
                f'The view "{view}" needs a convolution, which {self.source} is not; use "exact".'
            )
        return self.blur


class AbstractView(eqx.Module):
    @abc.abstractmethod
    def message(self, misfit: Misfit) -> Quadratic: ...


class Exact(AbstractView):
    """The likelihood as the model declares it."""

    def message(self, misfit: Misfit) -> Quadratic:
        blur, source = misfit.blur, misfit.source
        if isinstance(blur, Convolution):
            if misfit.weight.ndim == 0:
                return _circulant(misfit, blur, misfit.weight, misfit.observed)
            source = "a likelihood with a mask or margin"
        term = Term(blur, misfit.weight[None], misfit.observed[None], source)
        return Quadratic(blur.space, power=misfit.spread(), terms=(term,))


class Filled(AbstractView):
    """A circulant upper bound: pixels of less than full weight are filled in with the prediction.

    It halves the cost of a step and has the same fixed point, but the margin settles slowly.
    """

    def message(self, misfit: Misfit) -> Quadratic:
        full = jnp.max(misfit.weight)
        filled = misfit.predicted + misfit.weight / full * (misfit.observed - misfit.predicted)
        return _circulant(misfit, misfit.convolution("filled"), full, filled)


class Gradients(AbstractView):
    """The likelihood of the observation's gradient, which weighs edges more than shading.

    The message has the exact slope at the current mean, and a circulant curvature. A method that uses
    this view has no single free energy to descend.

    Args:
        margin: Leave out what lies within about this share of the PSF's side from an unobserved area,
            where the image is least sure.
        softness: Weigh a frequency whose squared gradient is g by `g / (1 + softness * g)`, so that the
            noisiest count less.
    """

    margin: Number = eqx.field(default=0.25, converter=leaf)
    softness: Number = eqx.field(default=0.0, converter=leaf)

    def message(self, misfit: Misfit) -> Quadratic:
        blur, space, dtype = misfit.convolution("gradients"), misfit.blur.space, misfit.current.dtype
        whole, ones = space.canvas, (1.0,) * len(space.canvas)
        canvas = dataclasses.replace(space, shape=whole, frame=whole, spacing=ones, is_kernel=False)
        gradient = stencil([NamedFilters("gradient")], canvas)
        weight = jnp.broadcast_to(misfit.weight, canvas.shape)
        if misfit.seen.ndim:
            cover = canvas.smooth(misfit.seen.astype(dtype), self.margin * misfit.psf_side + 0.3)
            weight = jnp.where(cover > 0.85 * jnp.max(cover), weight, 0)
        # A difference is observed only if both of its pixels are.
        weights = jnp.stack([jnp.minimum(weight, jnp.roll(weight, 1, axis)) for axis in canvas.axes])
        current = space.transform(misfit.current)
        residual = gradient.apply(misfit.observed - blur.apply_to_spectrum(current)[0])
        steepness = gradient.total_power(jnp.ones((), dtype)).astype(dtype)
        softened = 1 / (1 + self.softness * steepness)
        slope = softened * blur.adjoint_spectrum(gradient.adjoint(weights * residual)[None])
        typical = jnp.sum(weight) / jnp.sum(jnp.broadcast_to(misfit.seen, canvas.shape))
        power, spread = softened * steepness * blur.total_power(typical), misfit.spread()
        total = plus(power, None if spread is None else softened * steepness * spread)
        return Quadratic(space, power=total, pull=power * current + slope)


def _circulant(misfit: Misfit, blur: Convolution, weight: Float[Array, ""], target: Field) -> Quadratic:
    power = plus(blur.total_power(weight), misfit.spread())
    return Quadratic(blur.space, power=power, pull=weight * blur.adjoint_spectrum(target[None]))


# A residual holds the scene if it has this share of the data's variance, and so many times their roughness.
_LARGE, _SMOOTH = 0.15, 3.0
# The greatest variance that is inferred for the noise, over the data's roughness.
_NOISIEST = 2.0
# The noise has vanished if the roughness is so many times its variance.
_VANISHED = 1e5


class NoiseBound(NamedTuple):
    """Each pixel's weight at precision 1, and the prediction for which it was found."""

    weight: PixelWeights
    predicted: Field


class Likelihood(AbstractFactor):
    """`observation ≈ forward(image)`, whatever the forward model."""

    noise: AbstractNoise
    observation: Observation
    coupling: AbstractCoupling
    views: Mapping[str, AbstractView]
    psf_side: Scalar
    source: str = eqx.field(static=True)
    least_precision: Scalar | None = None

    part: ClassVar[str] = "noise"
    precision_field: ClassVar[str] = "precision"

    def __check_init__(self) -> None:
        require_shape("The noise's precision", started(self.precision), self.coupling.shape)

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
            energy = jnp.maximum(
                data.total(weight * squares), data.total(weight * self._roughness(beliefs)) / 2
            )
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

    def with_limit(self, beliefs: Beliefs) -> "Likelihood":
        """The factor with an inferred noise limited by the data's finest detail, lest it take the scene."""
        if not isinstance(self.precision, Gamma) or self.precision.expected is not None:
            return self
        data = self.observation
        detail = data.total(self._relative_precision(data.values) * self._roughness(beliefs)) / data.count
        return dataclasses.replace(self, least_precision=1 / (_NOISIEST * detail + (1e-3 * data.scale) ** 2))

    def limited(self, precision: Strength) -> Strength:
        return precision if self.least_precision is None else jnp.maximum(precision, self.least_precision)

    def sampling_obstacle(self) -> str | None:
        if not isinstance(self.noise, GaussianNoise):
            return f"{type(self.noise).__name__}, is not Gaussian"
        if not self.penalty.is_quadratic:
            return "RobustNoise or a GaussianNoise with a penalty, is not Gaussian"
        return None if self.noise.ceiling is None else "GaussianNoise, has a clip_level"

    def weights(self, bound: NoiseBound, precision: Strength) -> PixelWeights:
        return bound.weight

    def log_normaliser(self) -> Scalar:
        one = jnp.ones((), self.observation.values.dtype)
        return self.observation.count * self.penalty.log_integral(one, one, 0.0, one)

    def has_collapsed(self, beliefs: Beliefs, precision: Strength) -> Bool[Array, ""]:
        """Whether the residual holds much of the scene: it is large, and far smoother than noise."""
        data, predicted = self.observation, self.coupling.prediction(beliefs)[0][0]
        weight, squares = self._relative_precision(predicted), (data.values - predicted) ** 2
        misfit = data.total(weight * squares)
        is_large = data.total(squares) > _LARGE * data.count * data.scale**2
        is_smooth = misfit > _SMOOTH * data.total(weight * self._roughness(beliefs))
        is_unexpected = isinstance(self.precision, Gamma) | (jnp.mean(precision) * misfit > 2 * data.count)
        return is_large & is_smooth & is_unexpected

    def has_vanished(self, beliefs: Beliefs, precision: Strength) -> Bool[Array, ""]:
        """Whether an inferred noise has fallen to nothing beside the data's finest detail."""
        data = self.observation
        weighted = self._relative_precision(data.values) * self._roughness(beliefs)
        is_tiny = jnp.mean(precision) * data.total(weighted) > _VANISHED * data.count
        return isinstance(self.precision, Gamma) & is_tiny

    @property
    def penalty(self) -> AbstractPenalty:
        """A noise model of the user's may have a method in its place, whose numbers are the model's own."""
        penalty = self.noise.penalty
        return penalty if isinstance(penalty, AbstractPenalty) else as_penalty(penalty)

    def tempered(self, precision: Strength, share: Scalar) -> Strength:
        """`precision`, lowered until the noise is at least this share of the data's standard deviation."""
        data = self.observation
        variance = jnp.mean(self.noise.variance(data.values, data.scale)) / precision
        return precision / jnp.maximum((data.scale * share) ** 2 / variance, 1)

    def _roughness(self, beliefs: Beliefs) -> Field:
        """The squared Laplacian of the data, whose mean exceeds the variance of any white noise in them."""
        laplacian = stencil([NamedFilters("laplacian")], self._data_space(beliefs))
        return laplacian.apply(self.observation.values)[0] ** 2

    def _data_space(self, beliefs: Beliefs) -> Space:
        """The image's, if the data lie over it."""
        space, shape = self.coupling.operator("image", beliefs).space, self.observation.values.shape
        return space if shape == space.shape else Space.plain(shape)

    def _relative_precision(self, predicted: Field) -> PixelWeights:
        data, ceiling = self.observation, self.noise.ceiling
        weight = data.weight / self.noise.variance(predicted, data.scale)
        if ceiling is None:
            return weight
        # A clipped pixel says only that the light reached the ceiling.
        return jnp.where((data.values >= ceiling) & (predicted > data.values), 1e-3 * weight, weight)

    def _penalty_weight(self, squares: Field) -> PixelWeights:
        return self.penalty.weight(squares + 1e-8)

    def _moments(self, beliefs: Beliefs) -> tuple[Field, Field]:
        """The mean prediction, and the expected squared residual (Babacan et al., eq. 39)."""
        data, (predicted, variance) = self.observation, self.coupling.prediction(beliefs)
        return predicted[0], ((data.values - predicted) ** 2 + (1e-6 * data.scale) ** 2 + variance)[0]
