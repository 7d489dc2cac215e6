"""A blur that changes over the frame."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbid.model.forward.base import AbstractBlur, fitting_support
from jaxbid.model.numbers import Number, stacked, validating
from jaxbid.operators.linear import AbstractOperator
from jaxbid.operators.patches import Cuts, Patchwise, cell_centres, node_shares
from jaxbid.operators.space import Shape, Space, centre_window, with_channels, without_channels


@validating
class Varying(AbstractBlur):
    """Known PSFs on a grid over the frame.

    Each point of the scene spreads by the PSF of its own place, interpolated linearly between the nodes.

    Args:
        grid: The PSFs, of shape `(rows, columns, height, width)`: the axes of the nodes, then those of
            a PSF. A stack whose blur changes only with depth takes `(layers, 1, 1, depth, height, width)`.
        centres: For each axis, the rising places of the nodes, in pixels. By default they lie at the centres
            of equal cells.
    """

    grid: Number
    centres: tuple[tuple[float, ...], ...] | None = eqx.field(static=True)

    def __init__(self, grid: ArrayLike, centres: Iterable[Iterable[float]] | None = None) -> None:
        try:
            self.grid = stacked(grid)
        except (TypeError, ValueError) as error:
            raise TypeError("Varying takes a grid of known PSFs, as arrays of one shape.") from error
        if self.grid.ndim == 0 or self.grid.ndim % 2 or self.grid.size == 0:
            raise ValueError(
                f"Varying takes a grid of shape (rows, columns, height, width), not {self.grid.shape}."
            )
        self.centres = None if centres is None else _checked(centres, _halves(self.grid)[0])

    @property
    def _declared_psf(self) -> Number:
        return self.grid

    def places(self, frame: Shape) -> tuple[Float[np.ndarray, " _nodes"], ...]:
        """Those of the nodes along each axis, in an image of the shape `frame`."""
        if self.centres is None:
            return tuple(map(cell_centres, frame, _halves(self.grid)[0]))
        return tuple(map(np.array, self.centres))

    def support(self, frame: Shape) -> Shape:
        cells, psf = _halves(self.grid)
        if len(cells) != len(frame):
            raise ValueError(
                f"For an image of shape {frame}, Varying needs a grid with {2 * len(frame)} axes, those of "
                f"the cells and then those of a PSF, but its shape is {self.grid.shape}."
            )
        if any(count > n for count, n in zip(cells, frame, strict=True)):
            raise ValueError(f"Varying has {cells} cells, more than the {frame} pixels of the image.")
        return fitting_support(psf, frame)

    def operator(self, space: Space, dtype: jnp.dtype) -> AbstractOperator:
        axis = space.channel_axis
        nodes, psf = (with_channels(shape, axis, 1) for shape in _halves(self.grid))
        places = with_channels(self.places(without_channels(space.frame, axis)), axis, np.zeros(1))
        along = zip(places, centre_window(space.frame, space.shape), space.shape, strict=True)
        shares = (node_shares(centres, np.arange(n) - inner.start) for centres, inner, n in along)
        kernels = jnp.asarray(self.grid, dtype).reshape(nodes + psf)
        return Patchwise(kernels, tuple(map(Cuts.of, shares, psf)), space)


def _halves(grid: Number) -> tuple[Shape, Shape]:
    """The shape of the nodes, and that of a PSF."""
    return grid.shape[: grid.ndim // 2], grid.shape[grid.ndim // 2 :]


def _checked(centres: Any, nodes: Shape) -> tuple[tuple[float, ...], ...]:
    wanted = f"Varying takes, for each axis, a list of rising centres, of the lengths {nodes}."
    try:
        places = tuple(tuple(map(float, each)) for each in centres)
    except (TypeError, ValueError) as error:
        raise TypeError(wanted) from error
    if tuple(map(len, places)) != nodes or not all(
        np.isfinite(each).all() and (np.diff(each) > 0).all() for each in places
    ):
        raise ValueError(wanted)
    return places
