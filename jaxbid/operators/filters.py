"""Filter banks: finite differences in any number of axes, and kernels of the user's own."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.operators.linear import Border, Stencil
from jaxbid.operators.space import EXACT, Space, with_channels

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
