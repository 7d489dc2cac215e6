"""Convolution with a kernel that changes over the field, by overlapping patches (Hirsch et al.)."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbid.operators.linear import AbstractOperator, Responses, Weights
from jaxbid.operators.space import EXACT, Field, Power, Space, fast_size, squared_modulus

Patches = Float[Array, "*nodes_and_patch"]


class Cuts(NamedTuple):
    """Along one axis: where each node's patch starts on the canvas, and the node's share of each sample."""

    starts: Int[Array | np.ndarray, " nodes"]
    shares: Float[Array | np.ndarray, "nodes patch"]

    @staticmethod
    def of(shares: Float[np.ndarray, "nodes canvas"], side: int) -> "Cuts":
        """The cuts that leave room for kernels of this `side`."""
        longest, n = int(np.max(np.sum(shares > 0, axis=1))), shares.shape[1]
        length = min(fast_size(longest + side - 1), n)
        starts = (np.argmax(shares > 0, axis=1) - side // 2) % n * (length < n)
        inside = np.take_along_axis(shares, np.add.outer(starts, range(length)) % n, 1)
        return Cuts(starts.astype(np.int32), inside)


def cell_centres(side: int, cells: int) -> Float[np.ndarray, " cells"]:
    """The centres of equal cells along an axis."""
    return (np.arange(cells) + 0.5) * side / cells - 0.5


def node_shares(
    centres: Float[np.ndarray, " nodes"], places: np.ndarray
) -> Float[np.ndarray, "nodes places"]:
    """The weights of linear interpolation, which keeps the outer values past the outer nodes."""
    return np.stack([np.interp(places, centres, row) for row in np.eye(len(centres))])


class Patchwise(AbstractOperator):
    """Each sample spreads by its own kernel, a mix of those at the nodes around it.

    Every sample lies in two patches along each axis, so the cost hardly grows with the number of nodes.
    """

    kernels: Float[Array, "*nodes_and_kernel"]
    cuts: tuple[Cuts, ...]
    transfers: Complex[Array, "*nodes_and_frequencies"]
    gains: Power
    space: Space = eqx.field(static=True)

    def __init__(
        self, kernels: Float[Array, "*nodes_and_kernel"], cuts: tuple[Cuts, ...], space: Space
    ) -> None:
        self.kernels, self.cuts, self.space = kernels, cuts, space
        axes, patch = len(space.shape), tuple(cut.shares.shape[1] for cut in cuts)
        flat = kernels.reshape(-1, *kernels.shape[axes:])
        on_canvas = space.kernels(flat.shape[1:])
        transfers = jax.vmap(dataclasses.replace(on_canvas, canvas=patch).transform)(flat)
        self.transfers = transfers.reshape(*kernels.shape[:axes], *transfers.shape[1:])
        areas = math.prod(jnp.ix_(*(jnp.asarray(cut.shares, flat.dtype).sum(1) for cut in cuts)), start=1)
        # The mean power has lags up to twice the kernel's side, so it is summed on a grid of that size.
        grid = tuple(min(2 * k - 1, n) for k, n in zip(flat.shape[1:], space.canvas, strict=True))
        lags = dataclasses.replace(space.kernels(grid), canvas=grid)
        powers = squared_modulus(jax.vmap(dataclasses.replace(on_canvas, canvas=grid).transform)(flat))
        mean = jnp.tensordot(jnp.ravel(areas) / space.size, powers, 1, precision=EXACT)
        self.gains = jnp.abs(space.kernels(grid).transform(lags.invert(mean)).real)

    @property
    def response_shape(self) -> tuple[int, ...]:
        return (1, *self.space.canvas)

    def apply(self, field: Field) -> Responses:
        return self._pasted(self._convolved(self._shared(self._cut(field)), self.transfers))[None]

    def adjoint(self, responses: Weights) -> Field:
        patches = self._cut(jnp.broadcast_to(responses, self.response_shape)[0])
        return self._pasted(self._shared(self._convolved(patches, jnp.conj(self.transfers))))

    def power(self) -> Float[Array, "1 *frequencies"]:
        return self.gains[None]

    def squared(self) -> "Patchwise":
        """Exact at the nodes, and a little too large between them."""
        return Patchwise(self.kernels**2, self.cuts, self.space)

    def _cut(self, field: Field) -> Patches:
        axes = len(self.space.shape)
        for axis, cut in enumerate(self.cuts):
            along, length = axis - axes, cut.shares.shape[1]
            wrapped = jnp.concatenate([field, jax.lax.slice_in_dim(field, 0, length, axis=along)], along)
            pieces = [jax.lax.dynamic_slice_in_dim(wrapped, start, length, along) for start in cut.starts]
            field = jnp.stack(pieces, axis)
        return field

    def _pasted(self, patches: Patches) -> Field:
        """Each patch added where it was cut."""
        for axis, cut in reversed(list(enumerate(self.cuts))):
            along, length, n = (
                patches.ndim - 1 - len(self.cuts) + axis,
                cut.shares.shape[1],
                self.space.shape[axis],
            )
            pieces = [jax.lax.index_in_dim(patches, node, axis, False) for node in range(len(cut.starts))]
            total = jnp.zeros(
                (*pieces[0].shape[:along], n + length, *pieces[0].shape[along + 1 :]), patches.dtype
            )
            for start, piece in zip(cut.starts, pieces, strict=True):
                there = jax.lax.dynamic_slice_in_dim(total, start, length, along)
                total = jax.lax.dynamic_update_slice_in_dim(total, there + piece, start, along)
            head, rest, tail = jnp.split(total, [length, n], along)
            patches = jnp.concatenate([head + tail, rest], along)
        return patches

    def _shared(self, patches: Patches) -> Patches:
        axes = len(self.space.shape)
        for axis, cut in enumerate(self.cuts):
            others = [each for each in range(2 * axes) if each % axes != axis]
            patches *= jnp.expand_dims(cut.shares, others).astype(patches.dtype)
        return patches

    def _convolved(self, patches: Patches, transfers: Complex[Array, "..."]) -> Patches:
        # Channels share their kernels, so a leading axis of them needs no transform.
        axes = tuple(range(patches.ndim // 2 + (self.space.channel_axis == 0), patches.ndim))
        sides = patches.shape[axes[0] :]
        return jnp.fft.irfftn(transfers * jnp.fft.rfftn(patches, axes=axes), sides, axes)
