"""A blur that changes over the frame."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxbid.model.forward.convolved import AbstractBlur, fitting_support
from jaxbid.model.numbers import Number, stacked, validating
from jaxbid.operators.linear import AbstractOperator
from jaxbid.operators.patches import Patchwise
from jaxbid.operators.space import Shape, Space, with_channels


@validating
class Varying(AbstractBlur):
    """Known PSFs at the centres of equal cells of the frame.

    Each point of the scene spreads by the PSF of its own place, interpolated linearly between the centres.

    Args:
        grid: The PSFs, of shape `(rows, columns, height, width)`: the axes of the cells, then those of
            a PSF. A stack whose blur changes only with depth takes `(layers, 1, 1, depth, height, width)`.
    """

    grid: Number

    def __init__(self, grid: ArrayLike) -> None:
        try:
            self.grid = stacked(grid)
        except (TypeError, ValueError) as error:
            raise TypeError("Varying takes a grid of known PSFs, as arrays of one shape.") from error
        if self.grid.ndim == 0 or self.grid.ndim % 2 or self.grid.size == 0:
            raise ValueError(
                f"Varying takes a grid of shape (rows, columns, height, width), not {self.grid.shape}."
            )

    @property
    def known(self) -> Number:
        return self.grid

    def support(self, frame: Shape) -> Shape:
        cells, psf = self._shapes()
        if len(cells) != len(frame):
            raise ValueError(
                f"For an image of shape {frame}, Varying needs a grid with {2 * len(frame)} axes, those of "
                f"the cells and then those of a PSF, but its shape is {self.grid.shape}."
            )
        if any(count > n for count, n in zip(cells, frame, strict=True)):
            raise ValueError(f"Varying has {cells} cells, more than the {frame} pixels of the image.")
        return fitting_support(psf, frame)

    def operator(self, space: Space, dtype: jnp.dtype) -> AbstractOperator:
        cells, psf = (with_channels(shape, space.channel_axis, 1) for shape in self._shapes())
        return Patchwise(jnp.asarray(self.grid, dtype).reshape(cells + psf), space)

    def _shapes(self) -> tuple[Shape, Shape]:
        return self.grid.shape[: self.grid.ndim // 2], self.grid.shape[self.grid.ndim // 2 :]
