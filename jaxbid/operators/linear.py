"""Shift-invariant linear operators: stencils, convolution by FFT, and banks of finite differences."""

import abc
import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.operators.space import (
    EXACT,
    Field,
    Power,
    Scalar,
    Space,
    Spectrum,
    squared_modulus,
    with_channels,
)

Responses = Float[Array, "filters *grid"]
Weights = Float[Array, "*#responses"]
Border = Literal["wrap", "zero", "edge"]
Offsets = tuple[tuple[int, ...], ...]


class AbstractOperator(eqx.Module):
    """Maps a field to a stack of responses, one per filter."""

    space: eqx.AbstractVar[Space]

    @abc.abstractmethod
    def apply(self, field: Field) -> Responses: ...

    @abc.abstractmethod
    def adjoint(self, responses: Weights) -> Field: ...

    @abc.abstractmethod
    def power(self) -> Float[Array, "filters *frequencies"]:
        """Each filter's squared gain; the eigenvalues of AᵀA where A is circulant."""

    @abc.abstractmethod
    def squared(self) -> "AbstractOperator":
        """The operator with each coefficient squared, which carries independent variances."""

    @property
    @abc.abstractmethod
    def response_shape(self) -> tuple[int, ...]: ...

    @property
    def is_circulant(self) -> bool:
        """Whether `power` is exact."""
        return False

    def total_power(self, weight: Float[Array, "*#responses"]) -> Power:
        """The circulant matrix nearest to Aᵀ diag(weight) A."""
        if weight.ndim:
            weight = jnp.mean(weight, axis=tuple(range(1, weight.ndim)))
            weight = weight.reshape(-1, *[1] * len(self.space.shape))
        return sum_over_filters(weight * self.power())

    def greatest_power(self, weight: Scalar) -> Scalar:
        """A bound on the eigenvalues of `weight` AᵀA, where A is a convolution or a part of one."""
        return jnp.max(self.total_power(weight))

    def per_response(self, means: Float[Array, " filters"]) -> Weights:
        """Each filter's mean over the samples of the field, shared out among its responses."""
        covered = self.space.size / jnp.prod(jnp.array(self.response_shape[1:], means.dtype))
        return (covered * means).reshape(-1, *[1] * len(self.response_shape[1:]))


class Stencil(AbstractOperator):
    """Small filters, applied by slicing: `out[f, i] = sum(coefficients[f, t] * x[i - offsets[t]])`."""

    coefficients: Float[Array | np.ndarray, "filters taps"]
    offsets: Offsets = eqx.field(static=True)
    space: Space = eqx.field(static=True)
    border: Border = eqx.field(static=True)

    @property
    def response_shape(self) -> tuple[int, ...]:
        return (len(self.coefficients), *self.space.shape)

    @property
    def is_circulant(self) -> bool:
        return not np.any(self.offsets) or (self.border == "wrap" and self.space.fills_canvas)

    def apply(self, field: Field) -> Responses:
        padded, windows = self._shifts(field, np.array(self.offsets))
        taps = jnp.asarray(self.coefficients, field.dtype).reshape(
            *self.coefficients.shape, *[1] * field.ndim
        )
        return total([taps[:, tap] * padded[window] for tap, window in enumerate(windows)])

    def adjoint(self, responses: Weights) -> Field:
        responses = jnp.broadcast_to(responses, self.response_shape)
        if self.border == "edge":
            return jax.linear_transpose(self.apply, responses[0])(responses)[0]
        offsets = -np.array(self.offsets)
        if isinstance(self.coefficients, np.ndarray):
            # Filter by filter, so that XLA skips the zeros in the `apply` that made the responses, too.
            parts = [jnp.zeros_like(responses[0])]
            for index in np.flatnonzero(self.coefficients.any(1)):
                used = np.flatnonzero(row := self.coefficients[index])
                padded, windows = self._shifts(responses[index], offsets[used])
                parts += [float(tap) * padded[window] for tap, window in zip(row[used], windows, strict=True)]
            return total(parts)
        padded, windows = self._shifts(responses, offsets)
        mixed = jnp.tensordot(self.coefficients.T.astype(responses.dtype), padded, 1, precision=EXACT)
        return total([mixed[tap][window] for tap, window in enumerate(windows)])

    def power(self) -> Float[Array, "filters *frequencies"]:
        coefficients = jnp.asarray(self.coefficients)
        # Phases factor by axis, so no transcendental function is taken of a whole spectrum.
        phases = [
            np.exp(-1j * np.multiply.outer(offsets, frequency))
            for offsets, frequency in zip(np.transpose(self.offsets), self.space.frequencies(), strict=True)
        ]
        kind = jnp.result_type(coefficients, 1j)
        # XLA would spend seconds of compiling on a large image's product of constants.
        *leading, last = jax.lax.optimization_barrier([jnp.asarray(phase, kind) for phase in phases])
        taps = math.prod(
            leading, start=coefficients.astype(kind).reshape(*coefficients.shape, *[1] * len(phases))
        )
        return squared_modulus(
            jnp.tensordot(taps[..., 0], last.reshape(len(last), -1), (1, 0), precision=EXACT)
        )

    def squared(self) -> "Stencil":
        return dataclasses.replace(self, coefficients=self.coefficients**2)

    def absolute(self) -> "Stencil":
        return dataclasses.replace(self, coefficients=abs(self.coefficients))

    def _shifts(self, array: Array, offsets: np.ndarray) -> tuple[Array, list[tuple[slice, ...]]]:
        """The array extended past its border, and the window of it that each offset sees."""
        before, after = np.maximum(offsets.max(0), 0), np.maximum(-offsets.min(0), 0)
        widths = [(0, 0)] * (array.ndim - len(before)) + list(
            zip(before.tolist(), after.tolist(), strict=True)
        )
        extended = padded(array, widths, self.border)
        return extended, [
            tuple(slice(start, start + n) for start, n in zip(before - offset, self.space.shape, strict=True))
            for offset in offsets
        ]


class Convolution(AbstractOperator):
    """Circular convolution of a field with one array, given by its spectrum. The result fills the canvas."""

    transfer: Spectrum
    space: Space = eqx.field(static=True)

    @property
    def response_shape(self) -> tuple[int, ...]:
        return (1, *self.space.canvas)

    @property
    def is_circulant(self) -> bool:
        return self.space.fills_canvas

    def apply(self, field: Field) -> Responses:
        return self.apply_to_spectrum(self.space.transform(field))

    def apply_to_spectrum(self, spectrum: Spectrum) -> Responses:
        return self.space.invert_canvas(self.transfer * spectrum)[None]

    def adjoint(self, responses: Weights) -> Field:
        return self.space.invert(self.adjoint_spectrum(responses))

    def adjoint_spectrum(self, responses: Weights) -> Spectrum:
        responses = jnp.broadcast_to(responses, self.response_shape)
        return jnp.conj(self.transfer) * self.space.transform_canvas(responses[0])

    def power(self) -> Float[Array, "1 *frequencies"]:
        return squared_modulus(self.transfer)[None]

    def squared(self) -> "Convolution":
        squares = self.space.invert_canvas(self.transfer) ** 2
        return dataclasses.replace(self, transfer=self.space.transform_canvas(squares))


class Shifted(AbstractOperator):
    """An operator that sees its field after a shift, which keeps the power of every frequency."""

    operator: AbstractOperator
    shift: Convolution
    space: Space = eqx.field(static=True)

    @property
    def response_shape(self) -> tuple[int, ...]:
        return self.operator.response_shape

    def apply(self, field: Field) -> Responses:
        return self.operator.apply(self.shift.apply(field)[0])

    def adjoint(self, responses: Weights) -> Field:
        return self.shift.adjoint(self.operator.adjoint(responses)[None])

    def power(self) -> Float[Array, "filters *frequencies"]:
        return self.operator.power()

    def squared(self) -> "Shifted":
        """Exact for a shift by whole samples."""
        return dataclasses.replace(self, operator=self.operator.squared(), shift=self.shift.squared())


def shifting(offsets: Float[Array, " axes"], space: Space) -> Convolution:
    """Moves a field by `offsets` samples along the axes of space, interpolating as a band-limited signal."""
    transfer, frequencies = jnp.ones(space.spectrum_shape, jnp.result_type(offsets, 1j)), space.frequencies()
    for index, axis in enumerate(space.axes):
        phase = jnp.asarray(frequencies[axis], offsets.dtype) * offsets[index]
        # At the Nyquist frequency a real field has no phase.
        transfer *= jnp.where(
            np.isclose(np.abs(frequencies[axis]), np.pi), jnp.cos(phase), jnp.exp(-1j * phase)
        )
    return Convolution(transfer=transfer, space=space)


def after_shift(operator: AbstractOperator, shift: Convolution | None) -> AbstractOperator:
    """`operator` applied to the shifted field. A convolution stays one."""
    if shift is None:
        return operator
    if isinstance(operator, Convolution):
        return dataclasses.replace(operator, transfer=operator.transfer * shift.transfer)
    return Shifted(operator=operator, shift=shift, space=shift.space)


def padded(array: Array, widths: list[tuple[int, int]], border: Border) -> Array:
    if border != "wrap" or any(max(pair) > size for pair, size in zip(widths, array.shape, strict=True)):
        return jnp.pad(array, widths, "constant" if border == "zero" else border)
    # Writing the strips in place is faster than the concatenations that JAX's own wrapping takes. They are
    # cut from the array itself: reading one from the padded array would make XLA copy all of that.
    result = jnp.pad(array, widths)
    for axis, ((low, high), size) in enumerate(zip(widths, array.shape, strict=True)):
        for source, target, count in ((size - low, 0, low), (0, low + size, high)):
            if count:
                strip = jax.lax.slice_in_dim(array, source, source + count, axis=axis)
                strip = jnp.pad(strip, [*widths[:axis], *[(0, 0)] * (array.ndim - axis)], "wrap")
                corner = [0] * axis + [int(target)] + [int(before) for before, _ in widths[axis + 1 :]]
                result = jax.lax.dynamic_update_slice(result, strip, corner)
    return result


def sum_over_filters(values: Float[Array, "filters *grid"]) -> Float[Array, "*grid"]:
    """As plain additions, which XLA fuses with the work around them; a reduction it would not."""
    return total([values[index] for index in range(len(values))])


def total(arrays: list[Array]) -> Array:
    return sum(arrays[1:], start=arrays[0])


Taps = dict[tuple[int, ...], float]
Kernel = Float[Array | np.ndarray, "*kernel"]

_DIFFERENCES = ({0: 1.0}, {0: 1.0, 1: -1.0}, {-1: -1.0, 0: 2.0, 1: -1.0})


def _derivative(axes: tuple[int, ...], spacing: tuple[float, ...]) -> Taps:
    """The finite difference along each of `axes`, which may name an axis twice."""
    orders = [axes.count(axis) for axis in range(len(spacing))]
    step = float(np.prod(np.power(spacing, orders)))
    return {
        tuple(offset for offset, _ in taps): float(np.prod([value for _, value in taps])) / step
        for taps in itertools.product(*(_DIFFERENCES[order].items() for order in orders))
    }


def _derivatives(order: int) -> Callable[[tuple[float, ...]], list[Taps]]:
    return lambda spacing: [
        _derivative(axes, spacing)
        for axes in itertools.combinations_with_replacement(range(len(spacing)), order)
    ]


def _laplacian(spacing: tuple[float, ...]) -> list[Taps]:
    """A sample less the mean of its neighbours: 1 at the centre and -1/4 beside it, in two axes."""
    taps: Taps = defaultdict(float)
    for axis in range(len(spacing)):
        for offset, value in _derivative((axis, axis), spacing).items():
            taps[offset] += value / (2 * len(spacing))
    return [taps]


_BANKS = {
    "identity": _derivatives(0),
    "gradient": _derivatives(1),
    "hessian": _derivatives(2),
    "laplacian": _laplacian,
}


class NamedFilters(eqx.Module):
    """A standard bank, built once the number of axes is known."""

    name: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.name not in _BANKS:
            raise ValueError(
                f"Unknown filters {self.name!r}; choose from {', '.join(_BANKS)}, or pass arrays."
            )


Filters = tuple[NamedFilters | Kernel, ...]


def stencil(filters: Sequence[NamedFilters | Kernel], space: Space, border: Border | None = None) -> Stencil:
    """One operator for a whole bank. Kernels are in convolution orientation, origin at `shape // 2`.

    A kernel with only the axes of space filters each channel alone; one with all axes mixes them, cyclically.
    """
    spacing, channels = tuple(space.spacing[axis] for axis in space.axes), space.channel_axis
    rows: list[tuple[list[tuple[int, ...]], Kernel]] = []
    for each in filters:
        if isinstance(each, NamedFilters):
            for taps in _BANKS[each.name](spacing):
                rows.append(([with_channels(tap, channels, 0) for tap in taps], np.array([*taps.values()])))
        elif each.ndim not in (len(space.shape), len(space.axes)):
            raise ValueError(
                f"A filter has {each.ndim} axes, but the field has {len(space.shape)}. "
                "A prior's filters are a list of kernels, even if there is only one."
            )
        else:
            shape = each.shape if each.ndim == len(space.shape) else with_channels(each.shape, channels, 1)
            taps = itertools.product(*(range(-(n // 2), n - n // 2) for n in shape))
            rows.append((list(taps), each.ravel()))
    offsets = sorted({offset for taps, _ in rows for offset in taps})
    # Constant coefficients stay in NumPy, so that the stencil can skip their zeros.
    numpy = np if all(isinstance(values, np.ndarray) for _, values in rows) else jnp
    product = np.matmul if numpy is np else partial(jnp.matmul, precision=EXACT)
    coefficients = numpy.stack(
        [
            product(values, np.eye(len(offsets), dtype=bool)[[offsets.index(tap) for tap in taps]])
            for taps, values in rows
        ]
    )
    border = border or ("wrap" if space.fills_canvas else "zero")
    return Stencil(coefficients=coefficients, offsets=tuple(offsets), space=space, border=border)
