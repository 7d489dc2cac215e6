"""Data, laid on the grid of a forward model's prediction."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.operators.canvas import fill_unobserved
from jaxbid.operators.space import Field, Scalar, Shape, pad_centred

Weights = Float[Array, "*#canvas"]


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
