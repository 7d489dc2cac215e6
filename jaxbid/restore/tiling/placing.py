"""Giving each tile the PSFs of its own part of the frame."""

import math
from typing import NamedTuple

import numpy as np

from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.model.forward.varying import Varying
from jaxbid.operators.patches import cell_centres
from jaxbid.operators.space import Shape, centre_window
from jaxbid.presets.stage import Stage, with_model
from jaxbid.restore.request import Block

# A tile's nodes lie this many times closer than the grid's, so that little is lost between them.
_OVERSAMPLING = 3


class Placer(NamedTuple):
    """A grid over `frame`, whose tiles are no larger than `window`.

    Along an axis that is tiled, all tiles have their nodes at the same places, and so share one program.
    """

    grid: PSFGrid
    frame: Shape
    window: Shape

    def placed(self, stage: Stage, block: Block, padded: Shape | None) -> Stage:
        """The stage with the blur of this block, which lies in the middle of a `padded` frame, if any."""
        tile = block.values.shape[1:]
        padded = padded or tile
        starts = [
            at - inner.start for at, inner in zip(block.corner, centre_window(tile, padded), strict=True)
        ]
        grid = self.grid.seen_from(starts)
        grid = grid.resampled(list(map(self._nodes, grid.centres, self.frame, self.window, padded)))
        return with_model(stage, psf=Varying(*grid))

    @staticmethod
    def _nodes(own: np.ndarray, frame: int, window: int, padded: int) -> np.ndarray:
        if len(own) == 1:
            return np.zeros(1)
        if window >= frame:
            return own
        count = math.ceil(_OVERSAMPLING * window / np.diff(own).min())
        # Two nodes cost the same wherever they lie.
        nodes = (
            cell_centres(window, min(count, max(window // 16, 3)))
            if count > 2
            else np.array([0.0, window - 1])
        )
        return nodes + padded // 2 - window // 2
