"""How a field sees the likelihood. A method may give each field a view of its own."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbid.model.beliefs import Belief
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.quadratic import Quadratic, Term, plus
from jaxbid.operators.filters import NamedFilters, stencil
from jaxbid.operators.linear import AbstractOperator, Convolution
from jaxbid.operators.space import Field, Power, Scalar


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
