"""A whole algorithm as a value."""

from typing import Literal

import equinox as eqx

from jaxbid.inference.method import Method
from jaxbid.model.declaration import Model


class Stage(eqx.Module):
    """One fit. Its PSF starts from that of the stage before.

    Args:
        model: Its `psf` is a `PSF`, which `deconvolve` resizes on request, or replaces with a known one.
        method: How it is fitted.
        keeps_psf: Take the PSF of the stage before as known.
    """

    model: Model
    method: Method = eqx.field(default_factory=Method)
    keeps_psf: bool = eqx.field(static=True, default=False)


class Preset(eqx.Module):
    """Stages that find the PSF, then one that restores the image. With a known PSF only the last one runs.

    Args:
        stages: One stage or several.
        span: The range that the stages' numbers assume, such as 1 or 255. `deconvolve` scales the data to
            it and back. `None` leaves the data in its own units.
        zero: The value of the data that becomes 0: its `"minimum"`, its `"median"`, which is the sky of
            a sparse scene, or `"zero"` itself, where counts matter.
    """

    stages: tuple[Stage, ...] = eqx.field(converter=tuple)
    span: float | None = eqx.field(static=True, default=None)
    zero: Literal["minimum", "median", "zero"] = eqx.field(static=True, default="minimum")
