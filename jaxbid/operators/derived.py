"""Any linear function as an operator. JAX derives its adjoint, and random probes estimate the rest."""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.operators.linear import AbstractOperator, Responses, Weights
from jaxbid.operators.space import Field, Power, Scalar, Shape, Space, pad_centred, squared_modulus

# More make the estimates steadier, and each costs one product with the operator. Filters share them.
_PROBES, _FEWEST_PROBES = 32, 4

Function = Callable[[Field], Responses]


class Derived(AbstractOperator):
    """A linear `function`, which is a pytree, from a field to a stack of responses.

    Args:
        bands: If the filters have responses of unlike sizes, which lie end to end in one row: those sizes.
        wraps: Whether each filter is known to be a circular convolution. Nothing is then left to chance.
    """

    function: Function
    gains: Float[Array, "filters *frequencies"]
    space: Space = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)
    bands: tuple[int, ...] = eqx.field(static=True)
    wraps: bool = eqx.field(static=True)

    def __init__(
        self, function: Function, space: Space, dtype: jnp.dtype, bands: Shape = (), wraps: bool = False
    ) -> None:
        self.function, self.space, self.bands, self.wraps = function, space, bands, wraps
        self.shape = jax.eval_shape(function, jax.ShapeDtypeStruct(space.shape, dtype)).shape
        if wraps:
            self.gains = squared_modulus(jax.vmap(space.transform)(function(_impulse(space, dtype))))
            return
        count, labels = len(bands) or self.shape[0], _labels(self.shape, bands)

        def probed(index: Array) -> Power:
            def adjoint(signs: Responses) -> Field:
                return _adjoint(function, space, jnp.where(labels == index, signs, 0))

            return _spectrum(adjoint, space, self.shape, dtype, max(_PROBES // count, _FEWEST_PROBES))

        self.gains = probed(jnp.array(0))[None] if count == 1 else jax.lax.map(probed, jnp.arange(count))

    @property
    def response_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def is_circulant(self) -> bool:
        return self.wraps

    def apply(self, field: Field) -> Responses:
        return self.function(field)

    def adjoint(self, responses: Weights) -> Field:
        return _adjoint(self.function, self.space, jnp.broadcast_to(responses, self.shape))

    def power(self) -> Float[Array, "filters *frequencies"]:
        return self.gains

    def total_power(self, weight: Float[Array, "*#responses"]) -> Power:
        if self.bands and weight.size > 1:
            weight = jnp.stack([jnp.mean(each) for each in jnp.split(weight[0], np.cumsum(self.bands)[:-1])])
        return super().total_power(weight)

    def per_response(self, means: Float[Array, " filters"]) -> Weights:
        if not self.bands:
            return super().per_response(means)
        parts = (jnp.full(n, means[index] * self.space.size / n) for index, n in enumerate(self.bands))
        return jnp.concatenate(list(parts))[None]

    def greatest_power(self, weight: Scalar) -> Scalar:
        """Estimated by the power method, with room for its error."""

        def amplify(_: Array | int, field: Field) -> Field:
            return self.adjoint(self.apply(field / jnp.linalg.norm(field)))

        noise = jax.random.normal(jax.random.key(0), self.space.shape, weight.dtype)
        return 1.2 * weight * jnp.linalg.norm(jax.lax.fori_loop(0, _PROBES, amplify, noise))

    def squared(self) -> AbstractOperator:
        if not self.wraps:
            return Squared(operator=self, space=self.space)
        squares = self.apply(_impulse(self.space, self.gains.dtype)) ** 2
        convolved = jax.tree_util.Partial(_convolved, self.space, jax.vmap(self.space.transform)(squares))
        return Derived(convolved, self.space, self.gains.dtype, wraps=True)


class Squared(AbstractOperator):
    """Carries variances through an operator, as its mean squared answer to noise of those variances."""

    operator: AbstractOperator
    space: Space = eqx.field(static=True)

    @property
    def response_shape(self) -> tuple[int, ...]:
        return self.operator.response_shape

    def apply(self, field: Field) -> Responses:
        return _carried(self.operator.apply, field)

    def adjoint(self, responses: Weights) -> Field:
        return _carried(self.operator.adjoint, jnp.broadcast_to(responses, self.response_shape))

    def power(self) -> Float[Array, "filters *frequencies"]:
        raise TypeError("Variances that are carried by probes have no spectrum.")

    def squared(self) -> AbstractOperator:
        raise TypeError("Variances that are carried by probes cannot be squared again.")


def _adjoint(function: Function, space: Space, responses: Responses) -> Field:
    # Unlike `linear_transpose`, this accepts loops and custom rules. The compiler drops the forward pass.
    return jax.vjp(function, jnp.zeros(space.shape, responses.dtype))[1](responses)[0]


def _impulse(space: Space, dtype: jnp.dtype) -> Field:
    """A unit impulse at index 0, in each image of a stack."""
    return jnp.zeros(space.shape, dtype).at[..., *(0,) * (len(space.shape) - space.is_stack)].set(1)


def _convolved(space: Space, transfers: Array, field: Field) -> Responses:
    return jax.vmap(space.invert)(transfers * space.transform(field))


def _labels(shape: Shape, bands: Shape) -> Array:
    """The filter of each response."""
    if bands:
        return jnp.concatenate([jnp.full(n, index) for index, n in enumerate(bands)])[None]
    return jnp.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1))


def _spectrum(
    adjoint: Callable[[Responses], Field], space: Space, shape: Shape, dtype: jnp.dtype, probes: int
) -> Power:
    """The spectrum of white noise through `adjoint`. Neighbouring frequencies share their probes."""
    transform = partial(jnp.fft.fftn, axes=tuple(range(space.is_stack, len(space.shape))))

    def periodogram(signs: Responses) -> Field:
        spectrum = transform(pad_centred(adjoint(signs), space.canvas))
        return squared_modulus(spectrum) / math.prod(space.shape[space.is_stack :])

    gains = _mean_over_probes(periodogram, shape, dtype, probes)
    for axis in space.axes:
        gains = (gains + jnp.roll(gains, 1, axis) + jnp.roll(gains, -1, axis)) / 3
    return gains[..., : space.spectrum_shape[-1]]


def _carried(function: Callable[[Array], Array], variances: Array) -> Array:
    stds = jnp.sqrt(jnp.maximum(variances, jnp.finfo(variances.dtype).tiny ** 0.5))
    return _mean_over_probes(lambda signs: function(stds * signs) ** 2, stds.shape, stds.dtype, _PROBES)


def _mean_over_probes(
    function: Callable[[Array], Array], shape: Shape, dtype: jnp.dtype, probes: int
) -> Array:
    """The mean over arrays of random signs, the same in every call, so that a fit converges."""

    def add(total: Array, key: Array) -> tuple[Array, None]:
        return total + function(jax.random.rademacher(key, shape, dtype)), None

    zero = jnp.zeros_like(jax.eval_shape(function, jax.ShapeDtypeStruct(shape, dtype)))
    return jax.lax.scan(add, zero, jax.random.split(jax.random.key(0), probes))[0] / probes
