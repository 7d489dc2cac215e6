"""Convolution with a kernel that changes over the field, by overlapping patches (Hirsch et al.)."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbid.operators.linear import AbstractOperator, Responses, Weights
from jaxbid.operators.space import Field, Power, Space, centre_window, fast_size, squared_modulus

Patches = Float[Array, "*cells_and_patch"]


class _Cuts(NamedTuple):
    """Along one axis: where each cell's patch starts on the canvas, and the cell's share of each sample."""

    starts: list[int]
    shares: Float[np.ndarray, "cells patch"]


class Patchwise(AbstractOperator):
    """Each sample spreads by its own kernel, interpolated linearly between those at the centres of cells.

    The cells divide the frame equally, and past the outer centres the kernel stays as it is. Every sample
    lies in two patches along each axis, so the cost hardly grows with the number of cells.
    """

    kernels: Float[Array, "*cells_and_kernel"]
    transfers: Complex[Array, "*cells_and_frequencies"]
    gains: Power
    space: Space = eqx.field(static=True)

    def __init__(self, kernels: Float[Array, "*cells_and_kernel"], space: Space) -> None:
        self.kernels, self.space = kernels, space
        cuts, axes = _cuts(kernels.shape, space), len(space.shape)
        flat, patch = kernels.reshape(-1, *kernels.shape[axes:]), tuple(cut.shares.shape[1] for cut in cuts)
        on_canvas = space.kernels(flat.shape[1:])
        transfers = jax.vmap(dataclasses.replace(on_canvas, canvas=patch).transform)(flat)
        self.transfers = transfers.reshape(*kernels.shape[:axes], *transfers.shape[1:])
        areas = (
            math.prod(np.ix_(*(cut.shares.sum(1) for cut in cuts)), start=np.ones(())).ravel() / space.size
        )

        def add(total: Power, cell: tuple[Field, Float[Array, ""]]) -> tuple[Power, None]:
            return total + cell[1] * squared_modulus(on_canvas.transform(cell[0])), None

        zero = jnp.zeros(space.spectrum_shape, kernels.dtype)
        self.gains = jax.lax.scan(add, zero, (flat, jnp.asarray(areas, kernels.dtype)))[0]

    @property
    def response_shape(self) -> tuple[int, ...]:
        return (1, *self.space.canvas)

    def apply(self, field: Field) -> Responses:
        return self._pasted(_convolved(self._shared(self._cut(field)), self.transfers))[None]

    def adjoint(self, responses: Weights) -> Field:
        patches = self._cut(jnp.broadcast_to(responses, self.response_shape)[0])
        return self._pasted(self._shared(_convolved(patches, jnp.conj(self.transfers))))

    def power(self) -> Float[Array, "1 *frequencies"]:
        return self.gains[None]

    def squared(self) -> "Patchwise":
        """Exact at the centres of the cells, and a little too large between them."""
        return Patchwise(self.kernels**2, self.space)

    def _cut(self, field: Field) -> Patches:
        axes = len(self.space.shape)
        for axis, cut in enumerate(_cuts(self.kernels.shape, self.space)):
            along, length = axis - axes, cut.shares.shape[1]
            wrapped = jnp.concatenate([field, jax.lax.slice_in_dim(field, 0, length, axis=along)], along)
            pieces = [
                jax.lax.slice_in_dim(wrapped, start, start + length, axis=along) for start in cut.starts
            ]
            field = jnp.stack(pieces, axis)
        return field

    def _pasted(self, patches: Patches) -> Field:
        """Each patch added where it was cut."""
        field = jax.ShapeDtypeStruct(self.space.shape, patches.dtype)
        return jax.linear_transpose(lambda field: self._cut(field), field)(patches)[0]

    def _shared(self, patches: Patches) -> Patches:
        axes = len(self.space.shape)
        for axis, cut in enumerate(_cuts(self.kernels.shape, self.space)):
            others = [each for each in range(2 * axes) if each % axes != axis]
            patches *= jnp.asarray(np.expand_dims(cut.shares, others), patches.dtype)
        return patches


def _convolved(patches: Patches, transfers: Complex[Array, "..."]) -> Patches:
    axes = tuple(range(patches.ndim // 2, patches.ndim))
    return jnp.fft.irfftn(transfers * jnp.fft.rfftn(patches, axes=axes), patches.shape[len(axes) :], axes)


def _cuts(grid: tuple[int, ...], space: Space) -> list[_Cuts]:
    cuts, axes = [], len(space.shape)
    for axis, frame in enumerate(centre_window(space.frame, space.shape)):
        cells, side, n = grid[axis], grid[axes + axis], space.shape[axis]
        centres = frame.start - 0.5 + (np.arange(cells) + 0.5) * space.frame[axis] / cells
        shares = np.stack([np.interp(np.arange(n), centres, row) for row in np.eye(cells)])
        length = min(fast_size(int(np.max(np.sum(shares > 0, axis=1))) + side - 1), n)
        starts = [int(np.argmax(row > 0) - side // 2) % n if length < n else 0 for row in shares]
        cuts.append(_Cuts(starts, np.take_along_axis(shares, np.add.outer(starts, range(length)) % n, 1)))
    return cuts
