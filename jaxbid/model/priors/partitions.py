"""Ways to divide a prior's responses: into the groups that a penalty sees, or regions of one strength."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Num

from jaxbid.operators.linear import sum_over_filters
from jaxbid.operators.space import Space, centre_window, with_channels

Values = Float[Array, "*#responses"]
Counts = Int[Array, "*#responses"]


class AbstractPartition(eqx.Module):
    """Results broadcast against the responses, so that each response finds the value of its own part."""

    @abc.abstractmethod
    def mean(self, values: Values, space: Space) -> Values:
        """The mean of `values` over each part."""

    @abc.abstractmethod
    def size(self, filters: int, space: Space) -> Counts | int:
        """The number of responses in each part."""


class Spanning(AbstractPartition):
    """Parts that span all filters or one, all places or one, and all channels or one."""

    across_filters: bool = eqx.field(static=True)
    across_places: bool = eqx.field(static=True)
    across_channels: bool = eqx.field(static=True)

    def mean(self, values: Values, space: Space) -> Values:
        axes = self._axes(space)
        if self.across_filters and len(axes) == len(space.shape):
            return jnp.mean(values)
        if self.across_filters:
            values = sum_over_filters(values)[None] / len(values)
        return jnp.mean(values, axis=[1 + axis for axis in axes], keepdims=True) if axes else values

    def size(self, filters: int, space: Space) -> int:
        return filters**self.across_filters * math.prod(space.shape[axis] for axis in self._axes(space))

    def _axes(self, space: Space) -> list[int]:
        """Those of the field that a part spans."""
        across_channels = self.across_channels and (self.across_places or not space.is_stack)
        return [
            axis
            for axis in range(len(space.shape))
            if (across_channels if axis == space.channel_axis else self.across_places)
        ]


class Blocks(AbstractPartition):
    """Cubes of one side, laid out from the corner of the frame. Each spans all filters and channels."""

    side: int = eqx.field(static=True)

    def mean(self, values: Values, space: Space) -> Values:
        values = jnp.broadcast_to(jnp.mean(values, axis=0, keepdims=True), (1, *space.shape))
        for axis, labels in enumerate(self._labels(space), start=1):
            counts, side = np.bincount(labels), self._side(axis - 1, space)
            widths = [(0, 0)] * values.ndim
            before = side - counts[0]
            widths[axis] = (before, len(counts) * side - len(labels) - before)
            split = (*values.shape[:axis], len(counts), side, *values.shape[axis + 1 :])
            values = jnp.pad(values, widths).reshape(split).sum(axis + 1)
            values /= counts.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1 - axis))
        for axis, labels in enumerate(self._labels(space), start=1):
            values = jnp.take(values, labels, axis, mode="clip")
        return values

    def size(self, filters: int, space: Space) -> Counts:
        sides = np.ix_(*(np.bincount(labels)[labels] for labels in self._labels(space)))
        return math.prod(map(jnp.asarray, sides), start=jnp.asarray(filters))[None]

    def _labels(self, space: Space) -> list[Int[np.ndarray, " _samples"]]:
        """Along each axis, the block that each sample is in."""
        window = centre_window(space.frame, space.shape)
        return [
            (np.arange(n) + -part.start % self.side) // self._side(axis, space)
            for axis, (n, part) in enumerate(zip(space.shape, window, strict=True))
        ]

    def _side(self, axis: int, space: Space) -> int:
        return space.shape[axis] if axis == space.channel_axis else self.side


class LabelMap(AbstractPartition):
    """Any map of labels over the frame. The canvas past the frame is one more part."""

    # Floats, so that `jax.grad` accepts a whole model.
    values: Float[Array | np.ndarray, "*frame"]
    count: int = eqx.field(static=True)

    def mean(self, values: Values, space: Space) -> Values:
        if len(self._labels(space)) == 1:
            values = jnp.mean(values, axis=0, keepdims=True)
        return self._total(values, space) / self._total(jnp.ones((), values.dtype), space)

    def size(self, filters: int, space: Space) -> Counts:
        return self._total(jnp.ones((), int), space) * (filters // len(self._labels(space)))

    def _total(self, values: Num[Array, "*#responses"], space: Space) -> Num[Array, "*#responses"]:
        labels = self._labels(space)
        values = jnp.broadcast_to(values, labels.shape)
        return jax.ops.segment_sum(values.ravel(), labels.ravel(), self.count + 1)[labels]

    def _labels(self, space: Space) -> Int[Array, "#filters *grid"]:
        labels = jnp.round(self.values).astype(int)
        if labels.ndim == len(space.axes):
            labels = labels.reshape(with_channels(labels.shape, space.channel_axis, 1))
        labels = labels[None] if labels.ndim == len(space.frame) else labels
        sizes = labels.shape[1:]
        if len(sizes) != len(space.frame) or any(
            n not in (1, m) for n, m in zip(sizes, space.frame, strict=True)
        ):
            raise ValueError(
                f"Labels of shape {self.values.shape} do not fit a field of shape {space.frame}."
            )
        padded = jnp.full((len(labels), *space.shape), self.count)
        return padded.at[:, *centre_window(space.frame, space.shape)].set(labels)


# Whether a part spans the filters, the places and the channels.
_NAMED = {
    "response": (False, False, False),
    "colour": (False, False, True),
    "sample": (True, False, False),
    "pixel": (True, False, True),
    "filter": (False, True, True),
    "channel": (True, True, False),
    "all": (True, True, True),
}


def name_of(partition: AbstractPartition) -> str | None:
    """The name by which it is declared. Blocks and maps of labels have none."""
    if not isinstance(partition, Spanning):
        return None
    spans = partition.across_filters, partition.across_places, partition.across_channels
    return next((name for name, each in _NAMED.items() if each == spans), None)


def as_partition(value: Any) -> AbstractPartition:
    """Convert a `group` or `regions` argument: a name, a block's side, or an array of labels."""
    if isinstance(value, AbstractPartition):
        return value
    if isinstance(value, str):
        if value not in _NAMED:
            raise ValueError(f"Unknown partition {value!r}; use {', '.join(_NAMED)}, a block size or labels.")
        return Spanning(*_NAMED[value])
    if np.ndim(value) == 0:
        if value < 1 or value != int(value):
            raise ValueError(f"A block's side must be a whole number from 1 up, but is {value}.")
        return Blocks(int(value))
    names, labels = np.unique(np.asarray(value), return_inverse=True)
    return LabelMap(labels.reshape(np.shape(value)).astype(float), len(names))
