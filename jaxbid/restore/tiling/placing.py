"""Giving each tile the PSFs of its own part of the frame."""

from typing import NamedTuple

import numpy as np

from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.model.forward.varying import Patched
from jaxbid.model.numbers import leaf
from jaxbid.operators.canvas import canvas_shape
from jaxbid.operators.patches import Cuts, node_shares
from jaxbid.operators.space import Shape, centre_window
from jaxbid.presets.stage import Stage
from jaxbid.presets.staging import with_model
from jaxbid.restore.request import Block


class Placer(NamedTuple):
    """A grid over `frame`, whose tiles are no larger than `window`. Their blurs have arrays of one shape."""

    grid: PSFGrid
    frame: Shape
    window: Shape

    def placed(self, stage: Stage, block: Block, padded: Shape | None) -> Stage:
        """The stage with the blur of this block, which is `padded` to a larger frame, or not."""
        tile = block.values.shape[1:]
        is_periodic = stage.model.boundary == "periodic"
        canvas = (padded or tile) if is_periodic else canvas_shape(padded or tile, self.grid.support)
        return with_model(stage, psf=self.blur(block.corner, tile, canvas))

    def blur(self, origin: Shape, tile: Shape, canvas: Shape) -> Patched:
        """For a tile that starts at `origin`, and lies in the middle of a canvas."""
        psfs, cuts = self.grid.psfs, []
        for axis, inner in enumerate(centre_window(tile, canvas)):
            centres, side, places = self.grid.centres[axis], self.grid.support[axis], np.arange(canvas[axis])
            is_seen = (places >= inner.start - side // 2) & (places < inner.stop + side // 2)
            shares = is_seen * node_shares(centres, places - inner.start + origin[axis])
            seen = self.window[axis] + side
            # Besides the nodes within a tile, one on either side may have a share.
            count = min(
                np.max(np.searchsorted(centres, centres + seen) - range(len(centres))) + 2, len(centres)
            )
            first = min(np.argmax(shares.any(1)), len(centres) - count)
            ends = np.r_[min(-side / 2, centres[0]), centres, max(self.frame[axis] + side / 2, centres[-1])]
            longest = min(int(np.max(ends[2:] - ends[:-2])) + 2, seen)
            cuts.append(Cuts.of(shares[first : first + count], side, longest))
            psfs = psfs.take(range(first, first + count), axis)
        return Patched(leaf(psfs), tuple(cuts))
