"""A small U-Net, which every learned prior is made of."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.operators.space import EXACT

# Channels come last, where XLA's convolutions are fastest. Those of a volume have its planes first.
Features = Float[Array, "*_planes _rows _columns _channels"]
Vector = Float[Array, " _entries"]


class Layer(eqx.Module):
    """An affine map of the channels within a square of `side` pixels. Its type is that of its input."""

    weight: Float[Array | np.ndarray, "inputs outputs"]
    bias: Float[Array | np.ndarray, " outputs"]
    side: int = eqx.field(static=True)

    def __init__(
        self, inputs: int, outputs: int, rng: np.random.Generator | None, side: int = 1, gain: float = 1.0
    ) -> None:
        """Without `rng` it is zeros, to be filled from a file."""
        shape = (side * side * inputs, outputs)
        weight = np.zeros(shape) if rng is None else rng.normal(0, gain / shape[0] ** 0.5, shape)
        self.weight, self.bias, self.side = weight.astype(np.float32), np.zeros(outputs, np.float32), side

    def __call__(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        weight, bias = jnp.asarray(self.weight, values.dtype), jnp.asarray(self.bias, values.dtype)
        if self.side == 1:
            return jnp.matmul(values, weight, precision=EXACT) + bias
        kernel, layout = weight.reshape(self.side, self.side, values.shape[-1], -1), ("NHWC", "HWIO", "NHWC")
        planes = values.reshape(-1, *values.shape[-3:])
        planes = jax.lax.conv_general_dilated(planes, kernel, (1, 1), "SAME", None, None, layout, 1, 1, EXACT)
        return planes.reshape(*values.shape[:-1], -1) + bias


class Perceptron(eqx.Module):
    """Two layers, for vectors."""

    first: Layer
    second: Layer

    def __init__(self, inputs: int, outputs: int, rng: np.random.Generator | None, gain: float) -> None:
        self.first, self.second = Layer(inputs, 64, rng), Layer(64, outputs, rng, gain=gain)

    def __call__(self, vector: Vector) -> Vector:
        return self.second(jax.nn.gelu(self.first(vector)))


class ResidualBlock(eqx.Module):
    """Two convolutions that add to their input. A context scales and shifts the features between them."""

    first: Layer
    second: Layer

    def __init__(self, width: int, rng: np.random.Generator | None) -> None:
        self.first, self.second = Layer(width, width, rng, 3, 1.2), Layer(width, width, rng, 3, 0.3)

    def __call__(self, features: Features, scale: Vector, shift: Vector, reach: int) -> Features:
        """In a volume, half of the features come from the planes that lie `reach` above and below."""
        inner = jax.nn.relu(self.first(features) * (1 + scale) + shift)
        if inner.ndim == 4:
            quarter = np.arange(inner.shape[-1]) * 4 // inner.shape[-1]
            for index, step in enumerate((reach, -reach)):
                inner = jnp.where(quarter == index, jnp.roll(inner, step, 0), inner)
        return features + self.second(inner)


class UNet(eqx.Module):
    """Maps planes to planes, under a context. It hands its finest features on to its next call.

    Attributes:
        patch: The side of the squares of pixels that it takes as one.
        pooling: If there is one, what spreads a summary of the whole picture over the coarsest level.
        half_precision: Whether it computes in bfloat16, as it does in training.
    """

    entry: Layer
    downward: list[list[ResidualBlock]]
    upward: list[list[ResidualBlock]]
    shrinking: list[Layer]
    growing: list[Layer]
    exit: Layer
    modulation: Layer
    retention: Float[Array | np.ndarray, " width"]
    pooling: Layer | None
    patch: int = eqx.field(static=True)
    half_precision: bool = eqx.field(static=True)

    def __init__(
        self,
        inputs: int,
        outputs: int,
        context: int,
        levels: Sequence[tuple[int, int, int]],
        rng: np.random.Generator | None,
        *,
        patch: int,
        pools: bool,
        half_precision: bool = False,
    ) -> None:
        """Each of the `levels` is a width, and the numbers of blocks on the way down and on the way up."""
        widths = [width for width, _, _ in levels]
        self.entry = Layer(inputs * patch**2, widths[0], rng)
        self.downward = [[ResidualBlock(width, rng) for _ in range(count)] for width, count, _ in levels]
        self.upward = [[ResidualBlock(width, rng) for _ in range(count)] for width, _, count in levels]
        self.shrinking = [Layer(4 * fine, coarse, rng) for fine, coarse in itertools.pairwise(widths)]
        self.growing = [Layer(coarse, 4 * fine, rng, gain=0.4) for fine, coarse in itertools.pairwise(widths)]
        self.exit = Layer(widths[0], outputs * patch**2, rng, gain=0.02)
        self.modulation = Layer(context, 2 * sum(n * (down + up) for n, down, up in levels), rng, gain=0.1)
        self.retention = np.zeros(widths[0], np.float32)
        self.pooling = Layer(widths[-1], widths[-1], rng, gain=0.3) if pools else None
        self.patch, self.half_precision = patch, half_precision

    def blank_memory(self, shape: tuple[int, ...], dtype: jnp.dtype) -> Features:
        """What the first call on planes of this shape is given."""
        sides = (*shape[:-2], *(side // self.patch for side in self._rounded(shape[-2:])))
        return jnp.zeros((*sides, len(self.retention)), jnp.bfloat16 if self.half_precision else dtype)

    def __call__(
        self,
        planes: Float[Array, "_inputs *frame"],
        context: Vector,
        memory: Features,
        attention: Float[Array, "rows columns"] | None = None,
    ) -> tuple[Float[Array, "_outputs *frame"], Features, Vector | None]:
        """The output, the next memory, and any summary, in which each place counts by its `attention`."""
        (rows, columns), dtype, side = planes.shape[-2:], memory.dtype, self.patch
        margins = [(0, m - n) for n, m in zip((rows, columns), self._rounded((rows, columns)), strict=True)]
        padded = jnp.pad(planes.astype(dtype), [(0, 0)] * (planes.ndim - 2) + margins)
        features = self.unfused(lambda each: _folded(jnp.moveaxis(each, 0, -1), side), padded)
        features = self.entry(features) + jax.nn.sigmoid(self.retention - 1).astype(dtype) * memory
        settings, used = self.modulation(context).astype(dtype), 0

        def through(blocks: list[ResidualBlock], features: Features) -> Features:
            nonlocal used
            for block in blocks:
                start, used = used, used + 2 * features.shape[-1]
                features = block(
                    features, *jnp.split(settings[start:used], 2), memory.shape[-2] // features.shape[-2]
                )
            return features

        skipped, summary = [], None
        for blocks, shrink in zip(self.downward, self.shrinking, strict=False):
            skipped.append(features := through(blocks, features))
            features = shrink(_folded(features, 2))
        features = through(self.downward[-1], features)
        if self.pooling is not None and attention is not None:
            shares = _folded(jnp.pad(attention, margins)[..., None], self._cell).sum(-1, keepdims=True)
            summary = jnp.sum(shares * jax.nn.relu(features), (0, 1)) / (jnp.sum(shares) + 1e-6)
            features += self.pooling(summary).astype(dtype)
        features = through(self.upward[-1], features)
        for blocks, grow, skip in reversed(list(zip(self.upward, self.growing, skipped, strict=False))):
            features = through(blocks, skip + _unfolded(grow(features), 2))
        output = self.unfused(lambda each: jnp.moveaxis(_unfolded(each, side), -1, 0), self.exit(features))
        return output[..., :rows, :columns].astype(planes.dtype), features, summary

    def unfused(self, function: Callable[[Any], Array], values: Any) -> Array:
        """`function(values)`, in a branch that is always taken.

        On a CPU, XLA would fuse a transposition or a stack with the arithmetic around it, and then vectorise
        none of that. It drops an optimisation barrier too early to prevent this.
        """
        is_taken = self.retention[0] < jnp.inf
        return jax.lax.cond(is_taken, function, lambda each: jnp.zeros_like(function(each)), values)

    @property
    def _cell(self) -> int:
        """The side, in pixels, of one sample of the coarsest level."""
        return self.patch * 2 ** len(self.shrinking)

    def _rounded(self, shape: tuple[int, ...]) -> list[int]:
        return [-(-side // self._cell) * self._cell for side in shape]


def _folded(features: Features, side: int) -> Features:
    """With each square of pixels as the channels of one."""
    *planes, rows, columns, channels = features.shape
    squares = features.reshape(-1, side, columns // side, side * channels)
    return squares.swapaxes(1, 2).reshape(*planes, rows // side, columns // side, -1)


def _unfolded(features: Features, side: int) -> Features:
    *planes, rows, columns, channels = features.shape
    squares = features.reshape(-1, columns, side, channels // side)
    return squares.swapaxes(1, 2).reshape(*planes, rows * side, columns * side, -1)
