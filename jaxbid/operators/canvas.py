"""Placing an observation on a larger periodic canvas, whose margin nobody saw."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbid.operators.space import Field, Shape, fast_size


def canvas_shape(frame: Shape, kernel: Shape) -> Shape:
    """A fast FFT size on which the kernel cannot carry one border of the frame round to the other."""
    return tuple(fast_size(n + k - 1) if k > 1 else n for n, k in zip(frame, kernel, strict=True))


def fill_unobserved(values: Field, seen: Field, channel_axis: int | None = None) -> Field:
    """Continue `values` smoothly where `seen` is 0, fading to their mean far from any data.

    This is inverse-distance weighting, done by FFT.
    """
    if channel_axis is not None:
        return jax.vmap(fill_unobserved, channel_axis, channel_axis)(values, seen)
    shape = values.shape
    axes = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij", sparse=True)
    distance = sum(jnp.asarray(axis, values.dtype) ** 2 for axis in axes)
    falloff = jnp.fft.rfftn(jax.lax.rsqrt(0.5 + distance) ** (2 + len(shape)))
    mean = jnp.sum(seen * values) / jnp.maximum(jnp.sum(seen), 1)
    spatial = tuple(range(1, len(shape) + 1))
    spectra = jnp.fft.rfftn(jnp.stack([seen * (values - mean), seen]), axes=spatial)
    total, weight = jnp.fft.irfftn(falloff * spectra, shape, spatial)
    return jnp.where(seen > 0, values, mean + total / (jnp.abs(weight) + 1e-3))
