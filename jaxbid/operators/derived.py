"""Any linear function as an operator. JAX derives its adjoint, and random probes estimate the rest."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.operators.linear import AbstractOperator, Responses, Weights
from jaxbid.operators.space import Field, Power, Shape, Space, centre_window, squared_modulus

# More make the estimates steadier, and each costs one product with the operator.
_PROBES = 32

Function = Callable[[Field], Float[Array, "..."]]


class Derived(AbstractOperator):
    """`function`, which is a pytree, applied to the part of a field that lies over the frame."""

    function: Function
    gains: Power
    space: Space = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def __init__(self, function: Function, space: Space, dtype: jnp.dtype) -> None:
        self.function, self.space = function, space
        self.shape = jax.eval_shape(function, jax.ShapeDtypeStruct(space.frame, dtype)).shape

        def periodogram(signs: Responses) -> Field:
            return squared_modulus(jnp.fft.fftn(_adjoint(function, space, signs))) / space.size

        # White noise through Aᵀ has the spectrum that is sought. Neighbouring frequencies share their probes.
        gains = _mean_over_probes(periodogram, (1, *self.shape), dtype)
        for axis in space.axes:
            gains = (gains + jnp.roll(gains, 1, axis) + jnp.roll(gains, -1, axis)) / 3
        self.gains = gains[..., : space.spectrum_shape[-1]]

    @property
    def response_shape(self) -> tuple[int, ...]:
        return (1, *self.shape)

    def apply(self, field: Field) -> Responses:
        return _apply(self.function, self.space, field)

    def adjoint(self, responses: Weights) -> Field:
        return _adjoint(self.function, self.space, jnp.broadcast_to(responses, self.response_shape))

    def power(self) -> Float[Array, "1 *frequencies"]:
        return self.gains[None]

    def squared(self) -> "Squared":
        return Squared(operator=self, space=self.space)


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


def _apply(function: Function, space: Space, field: Field) -> Responses:
    return function(field[centre_window(space.frame, space.shape)]).astype(field.dtype)[None]


def _adjoint(function: Function, space: Space, responses: Responses) -> Field:
    # Unlike `linear_transpose`, this accepts loops and custom rules. The compiler drops the forward pass.
    zeros = jnp.zeros(space.shape, responses.dtype)
    return jax.vjp(lambda field: _apply(function, space, field), zeros)[1](responses)[0]


def _carried(function: Callable[[Array], Array], variances: Array) -> Array:
    stds = jnp.sqrt(jnp.maximum(variances, jnp.finfo(variances.dtype).tiny ** 0.5))
    return _mean_over_probes(lambda signs: function(stds * signs) ** 2, stds.shape, stds.dtype)


def _mean_over_probes(function: Callable[[Array], Array], shape: Shape, dtype: jnp.dtype) -> Array:
    """Over arrays of random signs, the same in every call, so that a fit still converges."""

    def add(total: Array, key: Array) -> tuple[Array, None]:
        return total + function(jax.random.rademacher(key, shape, dtype)), None

    zero = jnp.zeros_like(jax.eval_shape(function, jax.ShapeDtypeStruct(shape, dtype)))
    return jax.lax.scan(add, zero, jax.random.split(jax.random.key(0), _PROBES))[0] / _PROBES
