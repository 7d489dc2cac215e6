"""Many dense filters on a picture, applied as products of matrices."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.operators.linear import AbstractOperator, Responses, Weights, padded, total
from jaxbid.operators.space import EXACT, Field, Power, Space

Kernels = Float[Array | np.ndarray, "_filters _side _side"]
Lines = Float[Array, "_lines _samples"]
# From each plane's responses on a strip, and the maps there, to what goes back through the filters.
Reaction = Callable[[list[Lines], Lines], list[Lines]]

# The samples in a strip, whose responses then stay in the processor's cache.
_STRIP = 20_000


class Bank(AbstractOperator):
    """Mixes the channels into planes, and correlates each with square kernels of its own. It wraps round.

    Attributes:
        kernels: Those of each plane. Their sides are odd.
        mixing: Each plane's share of each channel.
    """

    kernels: tuple[Kernels, ...]
    mixing: Float[Array | np.ndarray, "planes channels"]
    space: Space = eqx.field(static=True)

    @property
    def response_shape(self) -> tuple[int, ...]:
        sides = (1 if axis == self.space.channel_axis else n for axis, n in enumerate(self.space.shape))
        return (sum(map(len, self.kernels)), *sides)

    @property
    def is_circulant(self) -> bool:
        """It is so across channels too, since planes that share kernels have equal weights."""
        return True

    def apply(self, field: Field) -> Responses:
        rows, columns = self._sides
        width = columns + 2 * self._reach
        responses = self._correlated(self._flat(self._planes(field), self._reach, rows), width, rows * width)
        stack = jnp.concatenate(responses).reshape(-1, rows, width)[..., :columns]
        return stack.reshape(self.response_shape)

    def adjoint(self, responses: Weights) -> Field:
        rows, columns = self._sides
        width, ends = columns + 2 * self._reach, np.cumsum([len(each) for each in self.kernels])
        stack = jnp.broadcast_to(responses, self.response_shape).reshape(-1, rows, columns)
        flat = jnp.split(self._flat(stack, self._reach, rows), ends[:-1])
        return self._field(self._convolved(flat, width, rows * width).reshape(-1, rows, width))

    def apply_and_adjoint(
        self, field: Field, react: Reaction, maps: Float[Array, "maps rows columns"]
    ) -> Field:
        """`adjoint(react(apply(field), maps))` for a pointwise `react`, which never holds all responses."""
        (rows, columns), reach = self._sides, self._reach
        width = columns + 4 * reach
        count = -(-rows // max(_STRIP // width, 8 * reach, 1))
        height = -(-rows // count)
        length, halo = height * width, 2 * reach * (width + 1)
        planes, maps = (self._flat(each, 2 * reach, count * height) for each in (self._planes(field), maps))

        def strip(start: Array | int) -> Lines:
            seen = jax.lax.dynamic_slice_in_dim(planes, start, length + 2 * halo, 1)
            local = jax.lax.dynamic_slice_in_dim(maps, start + halo // 2, length + halo, 1)
            return self._convolved(react(self._correlated(seen, width, length + halo), local), width, length)

        strips = strip(0)[None] if count == 1 else jax.lax.map(strip, length * jnp.arange(count))
        return self._field(jnp.swapaxes(strips, 0, 1).reshape(len(planes), -1, width)[:, :rows])

    def power(self) -> Float[Array, "filters *frequencies"]:
        return jax.vmap(self.total_power)(jnp.eye(self.response_shape[0], dtype=self.kernels[0].dtype))

    def total_power(self, weight: Float[Array, "*#responses"]) -> Power:
        """From the sum of the kernels' autocorrelations, so that no kernel needs a spectrum of its own."""
        weight = jnp.mean(weight, axis=tuple(range(1, weight.ndim))) if weight.ndim else weight
        weight, spectrum = jnp.broadcast_to(weight, self.response_shape[:1]), jnp.zeros((), weight.dtype)
        frequencies, channels = self.space.frequencies(), self.space.channel_axis
        down, across = (frequencies[axis].ravel() for axis in self.space.axes)
        for kernels, shares in zip(self.kernels, self.mixing, strict=True):
            side, taps = kernels.shape[-1], jnp.reshape(kernels, (len(kernels), -1))
            gram, weight = _product(taps.T * weight[: len(taps)], taps), weight[len(taps) :]
            lags = np.arange(1 - side, side)
            pairs = np.subtract.outer(np.arange(side), np.arange(side))[..., None] == lags
            tally = jnp.einsum("abcd,aci,bdj->ij", gram.reshape((side,) * 4), pairs, pairs, precision=EXACT)
            left, right = (_waves(each, lags).astype(gram.dtype) for each in (down, across))
            power = _product(_product(left, jnp.kron(jnp.diag(jnp.array([1, -1])), tally)), right.T)
            if channels is not None:
                waves = _waves(frequencies[channels].ravel(), np.arange(len(shares))).astype(gram.dtype)
                gain = jnp.sum(jnp.sum(waves.reshape(len(waves), 2, -1) * shares, -1) ** 2, -1) / len(shares)
                power = jnp.expand_dims(power, channels) * gain.reshape(frequencies[channels].shape)
            spectrum += power
        return jnp.maximum(spectrum, 0)

    def squared(self) -> "Bank":
        return dataclasses.replace(self, kernels=tuple(k**2 for k in self.kernels), mixing=self.mixing**2)

    @property
    def _sides(self) -> tuple[int, ...]:
        return tuple(self.space.shape[axis] for axis in self.space.axes)

    @property
    def _reach(self) -> int:
        return max(each.shape[-1] for each in self.kernels) // 2

    def _planes(self, field: Field) -> Float[Array, "planes rows columns"]:
        channels = self.space.channel_axis
        return _mixed(self.mixing, field[None] if channels is None else jnp.moveaxis(field, channels, 0))

    def _field(self, planes: Float[Array, "planes rows width"]) -> Field:
        mixed, channels = _mixed(self.mixing.T, planes[..., : self._sides[1]]), self.space.channel_axis
        return mixed[0] if channels is None else jnp.moveaxis(mixed, 0, channels)

    def _flat(self, stack: Float[Array, "lines rows columns"], margin: int, rows: int) -> Lines:
        """With a margin, and row after row, so that every shift is one contiguous slice."""
        below = margin + 1 + rows - stack.shape[1]
        return padded(stack, [(0, 0), (margin, below), (margin, margin)], "wrap").reshape(len(stack), -1)

    def _offsets(self, kernels: Kernels, width: int) -> list[int]:
        near = np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2 + self._reach
        return np.add.outer(near * width, near).ravel().tolist()

    def _correlated(self, planes: Lines, width: int, length: int) -> list[Lines]:
        return [
            _product(
                jnp.reshape(kernels, (len(kernels), -1)),
                jnp.concatenate([plane[:, at : at + length] for at in self._offsets(kernels, width)]),
            )
            for kernels, plane in zip(self.kernels, planes[:, None], strict=True)
        ]

    def _convolved(self, responses: Sequence[Lines], width: int, length: int) -> Lines:
        planes = []
        for kernels, lines in zip(self.kernels, responses, strict=True):
            # Upside down, the responses are not updated in place, which XLA does without vector instructions.
            taps = _product(jnp.reshape(kernels, (len(kernels), -1))[::-1].T, lines[::-1])
            # Unlike indexing, splitting has a cheap transpose.
            starts = zip(jnp.split(taps, len(taps)), reversed(self._offsets(kernels, width)), strict=True)
            planes.append(total([tap[:, at : at + length] for tap, at in starts])[0])
        return jnp.stack(planes)


def _product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    return jnp.matmul(left, right, precision=EXACT)


def _mixed(shares: Array | np.ndarray, stack: Array) -> Array:
    shares = jnp.asarray(shares, stack.dtype)[..., None, None]
    return total([shares[:, index] * stack[index] for index in range(len(stack))])


def _waves(frequencies: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The cosines, and beside them the sines."""
    angles = np.outer(frequencies, lags)
    return np.hstack([np.cos(angles), np.sin(angles)])
