"""A whole algorithm as a value."""

from dataclasses import KW_ONLY
from typing import Literal

import equinox as eqx

from jaxbid.model.arguments import checked
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Adaptive, Stage


@checked()
class Preset(eqx.Module):
    """Stages that find the PSF, then one that restores the image. With a known PSF only the last one runs.

    Args:
        stages: One stage or several. A `Recipe` may come first, and an `Adaptive` stage last.
        span: The range that the stages' numbers assume, such as 1 or 255. `deconvolve` scales the data to
            it and back. `None` leaves the data in its own units.
        zero: The value of the data that becomes 0: its `"minimum"`, its `"median"`, which is the sky of
            a sparse scene, or `"zero"` itself, where counts matter.
        judged: Show the PSF that a `Stage` found to the judge, who sees a `Recipe`'s anyway. A result that
            it does not trust is `unreliable`, but is kept.
    """

    stages: tuple[Recipe | Stage | Adaptive, ...] = eqx.field(converter=tuple)
    _: KW_ONLY
    span: float | None = eqx.field(static=True, default=None)
    zero: Literal["minimum", "median", "zero"] = eqx.field(static=True, default="minimum")
    judged: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not self.stages:
            raise ValueError("A preset needs at least one stage.")
        if isinstance(self.stages[-1], Recipe):
            raise ValueError("A Recipe only finds the PSF; a stage that restores must follow it.")
        if self.zero not in ("minimum", "median", "zero"):
            raise ValueError(f"Unknown zero {self.zero!r}; choose minimum, median or zero.")
