"""The blind recipe: how a PSF is found under any prior on the image."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, Literal

import equinox as eqx
import numpy as np

from jaxbid.inference.methods.method import Method, Repeat, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.projected import Projected
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model, as_tuple
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.model.priors.catalogue import HuberLog
from jaxbid.model.psf.forms import AbstractForm, AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
from jaxbid.model.psf.trail import Trail
from jaxbid.presets.balance import for_edges, pressure
from jaxbid.presets.schedules import SCHEDULES, SWEEPS, hurried
from jaxbid.presets.stage import Stage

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
            hurried(method, _QUICK_SWEEPS) if is_quick else method,
        )


def _inferring(priors: Any, owner: str) -> tuple[str, ...]:
    return (f"precisions:{owner}",) * any(isinstance(each.strength, Gamma) for each in as_tuple(priors))
