"""A whole algorithm as a value."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import equinox as eqx
import jax

from jaxbid.inference.methods.method import Method
from jaxbid.model.declaration import Model
from jaxbid.model.psf.forms import AbstractForm


@dataclass(frozen=True)
class Facts:
    """What `deconvolve` has measured, in the units that a stage sees.

    Attributes:
        noise: The standard deviation of the noise.
        grain: How many times weaker the noise is between neighbours, as after demosaicing or compression.
        level: The mean value.
        contrast: The typical step between neighbours in a copy shrunk eight times, which blur hardly changes.
        steepness: The typical step between neighbours in the observation, without the noise.
        detail: The same in the sharp scene, judged at the finest scale that outlasts the blur and the noise.
        psf_width: The root mean square radius of that PSF.
        psf_is_estimated: Whether that PSF is an estimate, and so has errors of its own.
        clip_level: Where the sensor saturates.
    """

    noise: float
    grain: float
    level: float
    contrast: float
    steepness: float
    detail: float
    psf_width: float
    psf_is_estimated: bool
    clip_level: float


class Stage(eqx.Module):
    """One fit. Its PSF starts from that of the stage before.

    Args:
        model: Its `psf` is a `PSF`, which `deconvolve` resizes on request, or replaces with a known one.
        method: How it is fitted.
        keeps_psf: Take the PSF of the stage before as known.
    """

    model: Model
    method: Method = eqx.field(default_factory=Method)
    _: KW_ONLY
    keeps_psf: bool = eqx.field(static=True, default=False)


Builder = Callable[[Facts], Stage]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Adaptive:
    """A stage whose numbers follow from measurements of the image, and whose PSF's support is found.

    It must infer no precision. It then gives the same result on any canvas, so `deconvolve` runs it on
    arrays of a few standard shapes, which few compiled programs serve.

    Args:
        stage: Builds the stage from what was measured.
        keeps_psf: Take the PSF of the stage before as known.
        forms: Kinds of PSF that compete with this stage's estimate, and with no blur at all, to explain the
            image's spectrum.
        reshape: A stage that starts from a form that has won, and competes in its turn.
        scouts: Stages that look for a large blur on shrunken copies. The first is always tried.
        spread: The stage whose standard deviations are reported, if it is not this one.
    """

    stage: Builder
    keeps_psf: bool = False
    forms: tuple[type[AbstractForm], ...] = ()
    reshape: Builder | None = None
    scouts: tuple[Builder, ...] = ()
    spread: Builder | None = None


class Preset(eqx.Module):
    """Stages that find the PSF, then one that restores the image. With a known PSF only the last one runs.

    Args:
        stages: One stage or several.
        span: The range that the stages' numbers assume, such as 1 or 255. `deconvolve` scales the data to
            it and back. `None` leaves the data in its own units.
        zero: The value of the data that becomes 0: its `"minimum"`, its `"median"`, which is the sky of
            a sparse scene, or `"zero"` itself, where counts matter.
    """

    stages: tuple[Stage | Adaptive, ...] = eqx.field(converter=tuple)
    _: KW_ONLY
    span: float | None = eqx.field(static=True, default=None)
    zero: Literal["minimum", "median", "zero"] = eqx.field(static=True, default="minimum")

    def __check_init__(self) -> None:
        if not self.stages:
            raise ValueError("A preset needs at least one stage.")
        if self.zero not in ("minimum", "median", "zero"):
            raise ValueError(f"Unknown zero {self.zero!r}; choose minimum, median or zero.")
