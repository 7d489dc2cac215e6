"""The grid of a field, the periodic canvas on which it is convolved, and resampling between grids."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

Shape = tuple[int, ...]
Field = Float[Array, "*field"]
Spectrum = Complex[Array, "*frequencies"]
Power = Float[Array, "*#frequencies"]
Scalar = Float[Array, ""]
Index = Int[Array, ""] | int
Item = TypeVar("Item")
AnyArray = TypeVar("AnyArray", Array, np.ndarray)
# For every matrix product. By default a GPU or a TPU would round its factors to three digits.
EXACT = jax.lax.Precision.HIGHEST
_FEW_CHANNELS = 4


def fast_size(size: int) -> int:
    """The least even length from `size` up whose prime factors are 2, 3 and 5."""
    size += size % 2
    while math.gcd(size, 30 ** size.bit_length()) != size:
        size += 2
    return size


def squared_modulus(spectrum: Spectrum) -> Power:
    """|z|², which unlike `abs(z) ** 2` has a derivative at 0."""
    return jnp.real(spectrum) ** 2 + jnp.imag(spectrum) ** 2


def divided(spectrum: Spectrum | float, power: Power) -> Spectrum | Power:
    """`spectrum / power`, which XLA would take for a division of two complex numbers, ten times as slow."""
    return spectrum * (1 / power)


def varying(tree: Item, others: Any = None) -> Item:
    """Under `shard_map`, `tree` typed as differing between devices wherever a leaf of it or of `others` does.

    The carry of a loop must have that type from the start.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    leaves = (each for each in jax.tree.leaves((tree, others)) if isinstance(each, jax.Array))
    leaves = (
        jax.random.key_data(each) if jnp.issubdtype(each.dtype, jax.dtypes.prng_key) else each
        for each in leaves
    )
    flag = reduce(jnp.logical_or, (jnp.zeros_like(each, bool, ()) for each in leaves), jnp.array(False))
    return jax.tree.map(lambda each: jnp.where(flag, each, each), tree)


def centre_window(inner: Shape, outer: Shape) -> tuple[slice, ...]:
    """The part of an `outer` array that an `inner` one covers when their origins, `shape // 2`, meet."""
    return tuple(slice(m // 2 - n // 2, m // 2 - n // 2 + n) for n, m in zip(inner, outer, strict=True))


def without_channels(shape: tuple[Item, ...], channel_axis: int | None) -> tuple[Item, ...]:
    """The sides along the axes of space."""
    return tuple(n for axis, n in enumerate(shape) if axis != channel_axis)


def with_channels(values: tuple[Item, ...], channel_axis: int | None, value: Item) -> tuple[Item, ...]:
    """One value for each axis of space, with `value` put in for the channels."""
    return values if channel_axis is None else (*values[:channel_axis], value, *values[channel_axis:])


def pad_centred(array: AnyArray, shape: Shape) -> AnyArray:
    """Enlarge with zeros to `shape`, keeping the origin at `shape // 2`."""
    window = centre_window(array.shape, shape)
    widths = [(part.start, n - part.stop) for part, n in zip(window, shape, strict=True)]
    return array.__array_namespace__().pad(array, widths)


def padded_map(tree: Any, space: "Space") -> Any:
    """Each array whose last axes lie over the frame, continued over the canvas by its border values."""

    def continued(array: Any) -> Any:
        sides = np.shape(array)[-len(space.shape) :]
        axes = list(zip(sides[::-1], space.frame[::-1], space.shape[::-1], strict=False))[::-1]
        if all(n in (1, whole) for n, _, whole in axes) or any(n not in (1, frame) for n, frame, _ in axes):
            return array
        widths = [(0, 0) if n == 1 else (m // 2 - n // 2, m - n - (m // 2 - n // 2)) for n, _, m in axes]
        return jnp.pad(array, [(0, 0)] * (array.ndim - len(widths)) + widths, "edge")

    return jax.tree.map(continued, tree)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Space:
    """The grid of one field.

    An image fills the canvas, and the observation covers its central `frame`. A kernel may be smaller
    than the canvas, and has its origin at `shape // 2`. A `channel_axis` is part of the field and of its
    transform, but it is not space: nothing is differenced, blurred or smoothed along it. In
    a stack that axis is the first, and holds separate images: no transform mixes them, so each may have a
    kernel of its own.
    """

    shape: Shape
    canvas: Shape
    frame: Shape
    spacing: tuple[float, ...]
    is_kernel: bool = False
    channel_axis: int | None = None
    is_stack: bool = False

    @staticmethod
    def plain(shape: Shape, channel_axis: int | None = None, *, is_stack: bool = False) -> "Space":
        """The grid of an array that is its own frame and canvas, with even spacing."""
        return Space(shape, shape, shape, (1.0,) * len(shape), channel_axis=channel_axis, is_stack=is_stack)

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes."""
        return tuple(axis for axis in range(len(self.shape)) if axis != self.channel_axis)

    def without_channels(self) -> "Space":
        """The grid of one channel."""
        shape, canvas, frame = (
            without_channels(each, self.channel_axis) for each in (self.shape, self.canvas, self.frame)
        )
        return Space(shape, canvas, frame, without_channels(self.spacing, self.channel_axis))

    def kernels(self, shape: Shape) -> "Space":
        """Where a kernel of this shape lives, on the same canvas."""
        return replace(self, shape=shape, frame=shape, is_kernel=True)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def fills_canvas(self) -> bool:
        return self.shape == self.canvas

    @property
    def spectrum_shape(self) -> Shape:
        return (*self.canvas[:-1], self.canvas[-1] // 2 + 1)

    def transform(self, field: Field) -> Spectrum:
        """The field's real DFT on the canvas."""
        if self.is_kernel:
            field = jnp.fft.ifftshift(pad_centred(field, self.canvas), self._transformed)
        return self.transform_canvas(field)

    def transform_canvas(self, values: Float[Array, "*canvas"]) -> Spectrum:
        if self._has_few_channels:
            return self._across_channels(jnp.fft.rfftn(values, axes=self.axes), np.fft.fft)
        return jnp.fft.rfftn(values, axes=self._transformed)

    def invert_canvas(self, spectrum: Spectrum | Power) -> Float[Array, "*canvas"]:
        if self._has_few_channels:
            sides = without_channels(self.canvas, self.channel_axis)
            return jnp.fft.irfftn(self._across_channels(spectrum, np.fft.ifft), sides, self.axes)
        return jnp.fft.irfftn(spectrum, self.canvas[self.is_stack :], self._transformed)

    @property
    def _transformed(self) -> tuple[int, ...]:
        return tuple(range(self.is_stack, len(self.canvas)))

    @property
    def _has_few_channels(self) -> bool:
        """An FFT along so short a first axis would cost more than those along all the others."""
        return self.channel_axis == 0 and not self.is_stack and self.canvas[0] <= _FEW_CHANNELS

    def _across_channels(self, spectrum: Spectrum | Power, dft: Callable[..., np.ndarray]) -> Spectrum:
        """The same DFT, as sums."""
        rows = dft(np.eye(self.canvas[0])).astype(jnp.result_type(spectrum, 1j))
        rows = rows.reshape(*rows.shape, *[1] * len(self.axes))
        return reduce(jnp.add, (plane * row for row, plane in zip(rows, spectrum, strict=True)))

    def invert(self, spectrum: Spectrum | Power) -> Field:
        """Undo `transform`, dropping what lies outside the field."""
        field = self.invert_canvas(spectrum)
        if self.is_kernel:
            for axis in self._transformed:
                n, period = self.shape[axis], self.canvas[axis]
                field = jnp.take(field, (np.arange(n) - n // 2) % period, axis, mode="clip")
        return field

    def frequencies(self) -> list[Float[np.ndarray, "*#frequencies"]]:
        """Radians per sample along each axis, shaped to broadcast against a spectrum."""
        axes = [np.fft.fftfreq(n) for n in self.canvas[:-1]] + [np.fft.rfftfreq(self.canvas[-1])]
        axes[0] = np.zeros(1) if self.is_stack else axes[0]
        return [2 * np.pi * axis for axis in np.meshgrid(*axes, indexing="ij", sparse=True)]

    def average(self, power: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The mean over all frequencies, counting the half that a real DFT leaves out."""
        power = jnp.asarray(power)
        if power.ndim == 0:
            return power
        index = np.arange(self.spectrum_shape[-1])
        copies = np.where((index == 0) | (2 * index == self.canvas[-1]), 1, 2).astype(power.dtype)
        power = jnp.broadcast_to(power, jnp.broadcast_shapes(power.shape, self.spectrum_shape))
        return jnp.sum(power * copies, axis=tuple(range(-len(self.canvas), 0))) / math.prod(self.canvas)

    def smooth(self, field: Field, std: Float[ArrayLike, ""]) -> Field:
        """Convolve with a Gaussian of `std` samples."""
        frequencies = self.frequencies()
        radius = sum(jnp.asarray(frequencies[axis], field.dtype) ** 2 for axis in self.axes)
        return self.invert(self.transform(field) * jnp.exp(-0.5 * std**2 * radius))

    def lag_window(self, std: float, dtype: jnp.dtype) -> Float[Array, "*#canvas"]:
        """A Gaussian around lag 0. Times a correlation, it smooths that correlation's spectrum."""
        lags = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self.canvas), indexing="ij", sparse=True)
        first, *others = (jnp.asarray(np.exp(-0.5 * (lags[axis] / std) ** 2), dtype) for axis in self.axes)
        return math.prod(others, start=first)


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
