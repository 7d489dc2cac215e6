"""Zooming about the origin between arrays of fixed shapes, by a factor that may be traced."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbid.operators.space import EXACT, Field, Shape


def offsets_from_origin(shape: Shape, dtype: jnp.dtype) -> list[Float[Array, "*#field"]]:
    """Each sample's distance from `shape // 2` along each axis, shaped to broadcast."""
    return list(
        jnp.meshgrid(*(jnp.arange(n, dtype=dtype) - n // 2 for n in shape), indexing="ij", sparse=True)
    )


def centroid(kernel: Field) -> Float[Array, " axes"]:
    """The centre of mass, measured from the origin."""
    offsets = offsets_from_origin(kernel.shape, kernel.dtype)
    return jnp.stack([jnp.sum(kernel * axis) for axis in offsets]) / jnp.sum(kernel)


def zoom(
    array: Float[Array, "*source"],
    shape: Shape,
    factor: Float[ArrayLike, ""],
    centre: Float[ArrayLike, "*#axes"] = 0.0,
) -> Field:
    """Interpolate linearly, averaging when shrinking. Past the array's border the values are 0.

    `centre` is the point of the source, measured from its origin, that lands on the new origin.
    """
    centre = jnp.broadcast_to(jnp.asarray(centre, array.dtype), array.ndim)
    width = jnp.maximum(1 / jnp.asarray(factor, array.dtype), 1)
    for axis, size in enumerate(shape):
        length = array.shape[axis]
        source = (jnp.arange(size, dtype=array.dtype) - size // 2) / factor + centre[axis] + length // 2
        weights = jnp.maximum(1 - jnp.abs(source[:, None] - jnp.arange(length)) / width, 0)
        # The sum of a whole triangle, which the border may cut short.
        reach = jnp.arange(-length, length + 1) + (source % 1)[:, None]
        weights /= jnp.sum(jnp.maximum(1 - jnp.abs(reach) / width, 0), axis=1, keepdims=True)
        array = jnp.moveaxis(jnp.tensordot(weights, array, (1, axis), precision=EXACT), 0, axis)
    return array
