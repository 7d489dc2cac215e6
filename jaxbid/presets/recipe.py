"""The blind recipe, which finds a PSF under any prior on the image, and its annealing schedules.

The schedules are in units in which the image's contrast is 0.1, so they suit data of any range. All have
tables of the same shapes, and so share their compiled programs.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxbid.inference.method import Method, Pyramid, Repeat, Update
from jaxbid.inference.solvers.projected import Projected
from jaxbid.inference.solvers.splitting import ADMM
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forward.likelihood import Gradients
from jaxbid.model.hyperpriors import hyperpriors
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.priors.filtered import HuberLog
from jaxbid.model.psf.forms import AbstractForm, AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
from jaxbid.model.psf.unknown import Trail
from jaxbid.presets.balance import for_edges, pressure
from jaxbid.presets.stage import Stage

SWEEPS = 14
# The coarse levels of the usual schedule get fewer sweeps, and each level opens with a few bold ones.
_COARSE_SWEEPS, _OPENING = 7, 4
# The noise at which `stiffness` and `sparsity` hold as they are given.
_USUAL_NOISE = 0.013
# Detail makes white noise seem to have a grain of up to this.
_WHITE_GRAIN = 1.6

# A quantity at the first sweep, after the opening, and at the last sweep.
Keyframes = tuple[float, ...]


class Annealing(NamedTuple):
    """The numbers of one level.

    Attributes:
        std: The noise that is assumed. More leaves only bold edges, which find a PSF but place it roughly.
        ridge: That of `Trail`. More keeps the PSF from being a point, but raises a haze.
        sparsity: That of `Trail`. More clears the haze, but breaks a faint trail. The last value holds one
            for each of the prior's blurred copies.
        smoothness: That of `Trail`. More joins a broken trail, but widens it.
        stiffness: That of ADMM's split. More makes the image step steadier, but slower.
        stretch: That of `Trail`.
    """

    std: Keyframes
    ridge: Keyframes
    sparsity: tuple[float, float, tuple[float, float]]
    smoothness: Keyframes = (0.15, 0.2, 0.2)
    stiffness: Keyframes = (0.028, 0.063, 0.063)
    stretch: float = 0.0

    def tables(self, sweeps: int = SWEEPS) -> dict[str, Float[np.ndarray, "sweeps ..."]]:
        stds, index = _between(*self.std), np.arange(SWEEPS)
        sparsity = _between(*(np.broadcast_to(each, 2) for each in self.sparsity))
        return {
            "noise.precision": stds**-2,
            "method.image.solver.stiffness": _between(*self.stiffness) * (stds / _USUAL_NOISE) ** 1.15,
            "psf.prior.ridge": _between(*self.ridge),
            "psf.prior.smoothness": _between(*self.smoothness),
            "psf.prior.sparsity": sparsity * 17.75 * (stds[:, None] / _USUAL_NOISE) ** -1.3,
            "psf.prior.stretch": np.full(SWEEPS, self.stretch),
            "method.psf.solver.momentum": ((index > 0) & (index < sweeps - 1)).astype(float),
        }


class Schedule(NamedTuple):
    """The last level's numbers, the levels before it, and how the PSF is fitted at each.

    More `momentum` grows a long trail sooner, but may overshoot.
    """

    last: Annealing
    pyramid: Pyramid
    view: Gradients
    momentum: float


def _usual(noise: float) -> Schedule:
    """Each level opens by assuming strong noise. The last one then goes down to the noise that is there."""
    tables = _coarse(noise, ridge=(1.3, 2.3, 2.3)).tables(_COARSE_SWEEPS)
    return Schedule(_fine(noise), Pyramid(_COARSE_SWEEPS, anneal=tables), Gradients(0.55, 0.2), 0.62)


def _patient(noise: float) -> Schedule:
    """A long trail grows slowly out of a point, so it gets more sweeps, longer strides and more pixels."""
    return _for_long_trails(_coarse(noise, ridge=(6.0, 1.2, 1.2)), _fine(noise))


def _bold(noise: float) -> Schedule:
    """Shrunken print and foliage look sharp. Bold edges and a steep ridge keep the PSF from being a point."""
    coarse = Annealing((0.05, 0.034, 0.034), (24.0, 4.8, 4.8), sparsity=(1.6e-7, 2.7e-7, (2.7e-7, 2.7e-7)))
    last = Annealing((0.05, 0.04, 0.01), (5.0, 12.0, 7.0), sparsity=(8e-8, 8e-7, (8e-7, 1.2e-6)))
    return _for_long_trails(coarse, last)


def _smooth(noise: float) -> Schedule:
    """At the full size alone, for a PSF of any shape that is smooth and not sparse."""
    std = float(np.hypot(noise, 0.004))
    last = Annealing((std,) * 3, (1.0,) * 3, (3e-8, 3e-8, (1e-8, 1e-7)), smoothness=(10.0,) * 3)
    return Schedule(last, Pyramid(smallest=np.inf), Gradients(0.45, 0.3), 0.45)


# Each takes the noise that was measured.
SCHEDULES: dict[str, Callable[[float], Schedule]] = {
    "usual": _usual,
    "patient": _patient,
    "bold": _bold,
    "smooth": _smooth,
}


def among_frames(noise: float, grain: float) -> tuple[Annealing, Gradients]:
    """Frames with unlike blurs keep each other's PSFs from collapsing, so they need little ridge.

    But coarse grain passes for detail, and each PSF would break up into specks to fit its frame's.
    """
    excess = max(grain / _WHITE_GRAIN, 1)
    least = float(np.hypot(noise * excess**2, 0.0015))
    std = (max(0.01, least), max(0.01, least), least)
    ridge, smoothness, sparsity = (
        (0.3 * excess**1.5,) * 3,
        (0.1 * excess**2,) * 3,
        (3e-6, 3e-6, (3e-6, 4.5e-6)),
    )
    return Annealing(std, ridge, sparsity, smoothness, (0.044,) * 3, stretch=1.0), Gradients(0.4, 0.2)


def _shortened(method: Method, sweeps: int) -> Method:
    """The same course in fewer sweeps at each level, ending where it did."""

    def thinned(part: Any) -> Any:
        rows = np.linspace(part.iterations - 1, 0, sweeps).round().astype(int)[::-1]
        tables = {name: table[np.minimum(rows, len(table) - 1)] for name, table in part.anneal.items()}
        return dataclasses.replace(part, iterations=sweeps, anneal=tables)

    return dataclasses.replace(thinned(method), pyramid=method.pyramid and thinned(method.pyramid))


def _coarse(noise: float, ridge: Keyframes) -> Annealing:
    # Heavy noise hides the narrow features that hold a PSF together against the ridge.
    ridge = tuple(each * min(0.035 / noise, 1) ** 3 for each in ridge)
    return Annealing((max(0.025, noise), 0.017, 0.017), ridge, sparsity=(4e-7, 7e-7, (7e-7, 7e-7)))


def _fine(noise: float) -> Annealing:
    least = float(np.hypot(noise, 0.0015))
    # Without noise to hide it, a haze around the trail does more harm.
    clearing = 1.4 - 0.4 * (noise / least) ** 2
    # Heavy noise weakens the likelihood, and the priors must not take over.
    share = min(_USUAL_NOISE / noise, 1)
    sparsity = 1e-6 * share**1.5
    return Annealing(
        std=(max(0.021, noise), max(0.013, noise), least),
        ridge=tuple(each * share**2 for each in (2.6, 6.0, 3.6)),
        sparsity=(0.6 * sparsity, 6 * sparsity, (3 * sparsity * clearing, 4.5 * sparsity * clearing)),
        smoothness=(0.15, 0.1, 0.6),
        stiffness=(0.028, 0.056, 0.044),
        stretch=1.0,
    )


def _for_long_trails(coarse: Annealing, last: Annealing) -> Schedule:
    return Schedule(last, Pyramid(SWEEPS, smallest=3.0, anneal=coarse.tables()), Gradients(margin=0.2), 0.7)


def _between(first: Any, middle: Any, last: Any) -> Float[np.ndarray, "sweeps ..."]:
    closing = np.geomspace(middle, last, SWEEPS - _OPENING + 1)
    return np.concatenate([np.geomspace(first, middle, _OPENING), closing[1:]])


# The contrast in which the schedules' numbers are given.
CONTRAST = 0.1
# A step below this, in those units, counts as flat.
_FLAT = 0.003
# Priors are made to pull alike on a step of this size. A smaller one lets a gentle prior flatten the edges.
_EDGE = 0.1
# Image steps in a sweep. More make a crisper cartoon, in proportionally more time.
_IMAGE_STEPS = 8
# A quick fit has this many sweeps at each level, and half the image steps.
_QUICK_SWEEPS = 5


class Recipe(eqx.Module):
    """Finds a PSF. In a `Preset` it stands before the stage that restores.

    With no `prior` and nothing declared of its shape, the default's networks find the PSF of a picture.
    Otherwise each sweep turns the observation into a cartoon under the prior, and fits the PSF to that
    cartoon's gradients. The sweeps run up a pyramid, and the noise that they assume falls from high to what
    was measured. Either way, a judge chooses among a few results.

    Args:
        prior: One prior on the image, or several; for a signal or a volume, `HuberLog` by default. Only its
            shape matters, since the recipe sets its strength against the data.
        psf: What is known of the PSF. Without a `size` the support is searched for, and without a `prior`
            it is a `Trail`.
        forms: Kinds of PSF that are proposed beside the free estimate; by default all five.
        polish: Whether the networks help with a picture. They refine the estimate under a prior, size its
            support, and look for a blur that changes over the frame.
        effort: `"usual"`; `"quick"`, with short fits and few estimates; or `"thorough"`, with more of them.
    """

    prior: Any = None
    psf: PSF = eqx.field(default_factory=PSF)
    _: KW_ONLY
    forms: tuple[type[AbstractForm], ...] = eqx.field(
        static=True,
        default_factory=lambda: (DiscPSF, GaussianPSF, MoffatPSF, AiryPSF, LinePSF),
        converter=tuple,
    )
    polish: bool = eqx.field(static=True, default=True)
    effort: Literal["quick", "usual", "thorough"] = eqx.field(static=True, default="usual")

    def __check_init__(self) -> None:
        if not isinstance(self.psf, PSF):
            raise TypeError(f"A recipe finds an unknown PSF, such as PSF(31), but was given {self.psf!r}.")
        if self.effort not in ("quick", "usual", "thorough"):
            raise ValueError(f"Unknown effort {self.effort!r}; choose quick, usual or thorough.")
        if self.prior is not None:
            Model(self.prior, self.psf)

    @property
    def keeps_psf(self) -> bool:
        return False

    @property
    def is_free(self) -> bool:
        """Whether the declaration leaves the PSF's shape open, so that any PSF may be proposed."""
        return self.psf.prior is None and self.psf.form is None and self.psf.constraints == PSF().constraints

    def stage(self, measured: Measurements, schedule: str = "usual") -> Stage:
        """The fit under the prior, as a model and a method that `fit` can run, sweep and differentiate.

        Args:
            measured: The measurements of the image.
            schedule: `"usual"`; `"patient"` or `"bold"`, which grow long trails; or `"smooth"`, which
                refines a PSF that is not sparse.
        """
        if schedule not in SCHEDULES:
            raise ValueError(f"Unknown schedule {schedule!r}; choose from {', '.join(SCHEDULES)}.")
        unit, psf = measured.contrast / CONTRAST, self.psf
        last, pyramid, view, momentum = SCHEDULES[schedule](0.95 * measured.noise / unit)
        if self.prior is None:
            prior, weight = HuberLog(_FLAT * unit), 1.0
        else:
            prior = for_edges(self.prior, _FLAT * unit)
            weight = pressure(prior, np.asarray(_EDGE * unit, np.float32), axes=measured.axes)
        solver = (
            Projected(15, momentum=momentum) if psf.form is None and "simplex" in psf.constraints else None
        )
        has_trail = psf.prior is None and solver is not None
        if has_trail:
            # The numbers that a schedule multiplies are 1.
            ones = {"ridge": 1.0, "smoothness": 1.0, "sparsity": (1.0, 1.0), "stretch": 1.0}
            trail = Trail(weight, offsets=(1e-3, 2.5e-4), widths=(0.72, 1.5), adaptation=0.5, **ones)
            psf = dataclasses.replace(psf, prior=trail)

        def applicable(tables: dict[str, Any]) -> dict[str, Any]:
            absent = ("psf.prior",) * (not has_trail) + ("method.psf",) * (solver is None)
            return {name: table for name, table in tables.items() if not name.startswith(absent)}

        is_quick = self.effort == "quick"
        steps = _IMAGE_STEPS // 2 if is_quick else _IMAGE_STEPS
        tighten = ("bounds:image", *_inferring(prior, "image"))
        method = Method(
            image=Update("point", ADMM(1, stiffness=1.0, relaxation=1.95), "filled"),
            psf=Update("point", solver, view),
            sweep=(
                *("restart", *tighten, Repeat(steps, "image", *tighten)),
                *("bounds:noise", "bounds:psf", *_inferring(psf.prior, "psf"), "psf"),
            ),
            iterations=SWEEPS,
            tolerance=0.0,
            pyramid=None if psf.form else dataclasses.replace(pyramid, anneal=applicable(pyramid.anneal)),
            anneal=applicable(last.tables()),
            record=False,
        )
        return Stage(
            Model(prior, psf, GaussianNoise(weight / unit**2)),
            _shortened(method, _QUICK_SWEEPS) if is_quick else method,
        )


def _inferring(priors: Any, owner: str) -> tuple[str, ...]:
    return (f"precisions:{owner}",) * bool(hyperpriors(priors))
