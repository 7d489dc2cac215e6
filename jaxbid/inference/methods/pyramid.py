"""Coarse-to-fine schedules."""

import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import equinox as eqx

from jaxbid.model.arguments import checked
from jaxbid.model.numbers import Number, Real, tables
from jaxbid.operators.space import Shape

# Arrays of fewer samples than this cost less to compute with than a smaller program costs to compile.
_SMALL = 220**2


class Level(NamedTuple):
    """One level of a pyramid. Several share the arrays of one `capacity`, and so one compiled program."""

    scale: float
    capacity: float


@checked()
class Pyramid(eqx.Module):
    """Fit shrunken copies of the observation first, each handing its PSF, recentred, to the next.

    Args:
        iterations: The most sweeps at each coarse level.
        ratio: The size of a level relative to the one before.
        smallest: The least side of the PSF's support, in pixels.
        anneal: Tables that replace the method's own of the same name at the coarse levels.
    """

    iterations: int = eqx.field(static=True, default=10)
    _: KW_ONLY
    ratio: Real = eqx.field(static=True, default=math.sqrt(2))
    smallest: Real = eqx.field(static=True, default=3.5)
    anneal: dict[str, Number] = eqx.field(default=None, converter=tables)

    def __check_init__(self) -> None:
        if self.ratio <= 1 or self.smallest <= 0:
            raise ValueError("A pyramid's ratio must be above 1, and its smallest support above 0.")

    def levels(self, frame: Shape, kernel: Shape) -> list[Level]:
        """From the coarsest to the full size."""
        depth = math.floor(math.log(max(1, max(kernel) / self.smallest), self.ratio))
        levels, capacity = [], 1.0
        for level in range(depth + 1):
            scale = self.ratio**-level
            is_large = capacity > 0.5 or math.prod(frame) * capacity ** len(frame) > _SMALL
            # The coarsest level alone does not repay a third program.
            if capacity == 1 or (is_large and level < depth and scale <= capacity / 2 * 1.001):
                capacity = scale
            levels.append(Level(scale, capacity))
        return levels[::-1]
