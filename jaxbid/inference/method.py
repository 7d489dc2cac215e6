"""The method: how each field is updated, in which order, and on which levels of a pyramid."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY
from typing import Literal, NamedTuple, TypeVar

import equinox as eqx
import numpy as np

from jaxbid.inference.families import FAMILIES, AbstractFamily, Sampled
from jaxbid.inference.solvers.linear import AbstractSolver
from jaxbid.model.arguments import checked
from jaxbid.model.constraints import is_projection
from jaxbid.model.declaration import Model
from jaxbid.model.forward.likelihood import AbstractView, Exact, Filled, Gradients
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.numbers import Number, Real, leaf, tables, validating
from jaxbid.model.priors.base import as_tuple, fields_of
from jaxbid.model.summaries import AbstractSummarized, brief, changed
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


Kind = TypeVar("Kind")


@validating
def by_name(what: str, value: str | Kind, base: type, classes: Mapping[str, type[Kind]]) -> Kind:
    if isinstance(value, str) and value in classes:
        return classes[value]()
    if isinstance(value, str) or not isinstance(value, base):
        raise ValueError(f"Unknown {what} {value!r}; choose from {', '.join(classes)}.")
    return value


FIELDS = ("image", "latent", "psf")
_OWNERS = (*FIELDS, "noise")
_STEPS = (
    *FIELDS,
    "restart",
    "adopt",
    *(verb + tail for verb in ("bounds", "precisions") for tail in ("", *(f":{o}" for o in _OWNERS))),
)
_VIEWS: dict[str, type[AbstractView]] = {"exact": Exact, "filled": Filled, "gradients": Gradients}


@checked("family", "view")
class Update(eqx.Module):
    """How one field is updated.

    Args:
        family: What is kept of its posterior: `"point"`, `"diagonal"`, `"spectral"`, `"dense"` or
            `"sampled"`, which is short for `Sampled()`. `"joint"` is a point at which the precisions are
            maximised too, as in several papers; it tends to collapse.
        solver: How its mean is found. By default `FFT` where that is exact, `Projected` for a PSF on the
            simplex, `ADMM` for a constrained image, and otherwise `CG`.
        view: How it sees the likelihood: `"exact"`; `"filled"`, a circulant bound that fills unobserved
            pixels with the prediction; or `"gradients"`, under which there is no single free energy.
    """

    family: AbstractFamily
    solver: AbstractSolver | None
    view: AbstractView

    def __init__(
        self,
        family: str | AbstractFamily = "spectral",
        solver: AbstractSolver | None = None,
        view: str | AbstractView = "exact",
    ) -> None:
        self.family = by_name("family", family, AbstractFamily, FAMILIES)
        self.solver, self.view = solver, by_name("view", view, AbstractView, _VIEWS)


@checked()
class Repeat(eqx.Module):
    """Steps of a sweep that run several times over, as in `Repeat(10, "image", "bounds:image")`."""

    times: int = eqx.field(static=True)
    steps: "tuple[str | Repeat, ...]" = eqx.field(static=True)

    def __init__(self, times: int, *steps: "str | Repeat") -> None:
        if times < 0:
            raise ValueError(f"Repeat's times must be at least 0, but is {times}.")
        self.times, self.steps = times, steps


Steps = tuple[str | Repeat, ...]


def owner(name: str) -> str:
    """The part of the model that declares a field or a factor: `"psf"` for `"psf.1"`."""
    return name.partition(".")[0]


def flattened(steps: Steps) -> Iterator[str]:
    """Every step that occurs, at any depth."""
    for step in steps:
        yield from flattened(step.steps) if isinstance(step, Repeat) else (step,)


@checked()
class Method(AbstractSummarized):
    """How a model is fitted. A pytree, whose numbers are leaves.

    Args:
        image: The image's `Update`.
        psf: The PSF's, if it is unknown.
        latent: That of the latent image, and of each hidden field that a prior names.
        sweep: The steps of one iteration. `"image"`, `"latent"` and `"psf"` update a field; `"bounds"`
            tightens the quadratic bounds; `"precisions"` updates every `Gamma`; `"restart"` resets the image
            to the observation; `"adopt"` sets fields to what a network proposes for them. A suffix, as in
            `"bounds:image"` or `"precisions:noise"`, picks some factors.
        iterations: The most sweeps.
        tolerance: Stop when a sweep changes the image, within the frame, by less than this share of it.
        pyramid: Find the PSF on smaller copies of the image first.
        anneal: For leaves such as `"noise.precision"` or `"method.image.solver.stiffness"`, the factor by
            which each is multiplied in each sweep. The last factor stays, and no fit converges before it.
        tempering: For each of the first sweeps, the least noise that it assumes, as a share of the standard
            deviation of the observation. Only strong edges then survive in the image, and guide the PSF.
        record: Whether to keep the free energy and the precisions of each sweep.
        derivative: How JAX differentiates the fit. `"unrolled"` goes back through the sweeps that were run.
            `"implicit"` differentiates their fixed point, in memory that does not grow with `iterations`,
            and raises an error that says what to change if the fit has none within reach.
        estimation: How a `Gamma` on a number other than a strength or a precision is inferred. `"bound"`
            lowers the free energy in each sweep, which takes tails for lighter than they are. `"sampled"`
            finds all single numbers by Monte Carlo EM before the first sweep; it needs a model that `gibbs`
            could sample with them given, and they have no derivative. `"auto"` samples where it can.
        start: The first guess of the image: `"data"`, or `"flat"` at their mean.
    """

    image: Update = eqx.field(default_factory=Update)
    psf: Update = eqx.field(default_factory=lambda: Update("point"))
    _: KW_ONLY
    latent: Update = eqx.field(default_factory=Update)
    sweep: Steps = eqx.field(static=True, default=(*FIELDS, "bounds", "precisions"), converter=tuple)
    iterations: int = eqx.field(static=True, default=100)
    tolerance: Number = eqx.field(default=1e-4, converter=leaf)
    pyramid: Pyramid | None = None
    anneal: dict[str, Number] = eqx.field(default=None, converter=tables)
    tempering: Number | None = eqx.field(default=None, converter=leaf)
    record: bool = eqx.field(static=True, default=True)
    derivative: Literal["unrolled", "implicit"] = eqx.field(static=True, default="unrolled")
    estimation: Literal["auto", "bound", "sampled"] = eqx.field(static=True, default="auto")
    start: Literal["data", "flat"] = eqx.field(static=True, default="data")

    def __check_init__(self) -> None:
        for step in flattened(self.sweep):
            if step not in _STEPS:
                raise ValueError(f"Unknown step {step!r}; choose from {', '.join(_STEPS)}.")
        if self.iterations < 1:
            raise ValueError(f"A method needs at least one iteration, not {self.iterations}.")
        for name, factors in self.anneal.items():
            if factors is None or factors.ndim == 0 or len(factors) == 0:
                raise ValueError(
                    f"A method's anneal takes for {name!r} a list of factors, one for each sweep."
                )
        if self.tempering is not None and self.tempering.ndim != 1:
            raise ValueError("Tempering takes a list of shares, one for each of the first sweeps.")
        if self.derivative not in ("unrolled", "implicit"):
            raise ValueError(f"Unknown derivative {self.derivative!r}; choose unrolled or implicit.")
        if self.estimation not in ("auto", "bound", "sampled"):
            raise ValueError(f"Unknown estimation {self.estimation!r}; choose auto, bound or sampled.")
        if self.start not in ("data", "flat"):
            raise ValueError(f"Unknown start {self.start!r}; choose data or flat.")
        if self.derivative == "implicit" and (self.pyramid or "restart" in flattened(self.sweep)):
            raise ValueError("There is no implicit derivative of a pyramid or a restart; unroll it.")

    def update(self, field: str) -> Update:
        """The update of a field. The PSFs of several frames, `"psf.0"` and so on, share one."""
        return getattr(self, owner(field))

    @property
    def is_plain(self) -> bool:
        """Whether it leaves the PSF to plain coordinate ascent, with no schedule or solver of its own."""
        is_usual = self.sweep == (*FIELDS, "bounds", "precisions") and self.pyramid is None
        return is_usual and self.psf.solver is None and isinstance(self.psf.view, Exact)

    def _rows(self) -> dict[str, str]:
        always = {name: getattr(self, name) for name in ("image", "psf", "iterations", "tolerance")}
        return {name: brief(part) for name, part in (always | changed(self)).items()}


def default_method(model: Model, has_psfs: bool = False) -> Method:
    """What `fit` uses when it is given no method.

    Plain coordinate ascent only refines a PSF. To find one from a blob, it is fitted to gradients, while
    the noise is taken to be high at first, unless an earlier fit `has_psfs` to start from.

    The spectral family mistakes the aliasing of a map that drops or bins pixels for noise. So where the noise
    is inferred through any map but a blur, the image's covariance is sampled.

    Fields that one prior ties together vary together. Taken as independent, their variances would swamp its
    responses, so they are points.
    """
    is_sampled = any(
        not each.forward.blurs and isinstance(each.noise.precision, Gamma) for each in model.exposures
    )
    image, psfs = Update(Sampled(4) if is_sampled else "spectral"), model.unknown_psfs.values()
    latent = Update()
    if any(len(fields_of(prior)) > 1 for prior in as_tuple(model.image)):
        image = latent = Update("point")
    if model.forward.is_stack and psfs:
        # No compact covariance describes the kernels of a whole stack.
        image = Update("point")
    elif not any(any(map(is_projection, psf.constraints)) and not eqx.is_array(psf.start) for psf in psfs):
        return Method(image, latent=latent)
    tempering = None if has_psfs else np.geomspace(0.3, 0.03, 95)
    return Method(image, Update("point", view="gradients"), latent=latent, tempering=tempering)
