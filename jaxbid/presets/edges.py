"""The stages with which the default finds a PSF: they differ in their schedules, and share their programs.

The numbers were tuned on half of each benchmark set. They are relative to what is measured in the image, so
the result does not depend on its units.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.inference.methods.method import Method, Repeat, Update
from jaxbid.inference.methods.pyramid import Pyramid
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.projected import Projected
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forward.views import Gradients
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.model.priors.catalogue import HuberLog
from jaxbid.model.psf.trail import Trail
from jaxbid.presets.preset import Facts, Stage

# A quantity's values at the first sweep, after the opening, and at the end.
Course = tuple[float, ...]

_SWEEPS, _COARSE_SWEEPS, _OPENING = 14, 7, 4


class _Schedule(NamedTuple):
    """How one level's numbers change, in units in which the contrast is 0.1.

    Attributes:
        std: The noise that is assumed.
        stiffness: That of ADMM's split, at a noise of 0.013.
        sparsity: That of `Trail`, at a noise of 0.013. The last value holds one for each of its copies.
    """

    std: Course
    ridge: Course
    sparsity: tuple[float, float, tuple[float, float]]
    smoothness: Course = (0.15, 0.2, 0.2)
    stiffness: Course = (0.028, 0.063, 0.063)
    stretch: float = 0.0

    def tables(self, sweeps: int = _SWEEPS) -> dict[str, Float[np.ndarray, "sweeps ..."]]:
        stds, index = _path(*self.std), np.arange(_SWEEPS)
        sparsity = _path(*(np.broadcast_to(each, 2) for each in self.sparsity))
        return {
            "noise.precision": stds**-2,
            "method.image.solver.stiffness": _path(*self.stiffness) * (stds / 0.013) ** 1.15,
            "psf.prior.ridge": _path(*self.ridge),
            "psf.prior.smoothness": _path(*self.smoothness),
            "psf.prior.sparsity": sparsity * 17.75 * (stds[:, None] / 0.013) ** -1.3,
            "psf.prior.stretch": np.full(_SWEEPS, self.stretch),
            "method.psf.solver.momentum": (index > 0) & (index < sweeps - 1),
        }


def shake(facts: Facts) -> Stage:
    """Smooth ADMM under the Huber log prior makes a cartoon, and the PSF is fitted to its edges.

    Each level opens by assuming strong noise, so that only bold edges guide the PSF. The last one then goes
    down to the noise that was measured.
    """
    pyramid = Pyramid(_COARSE_SWEEPS, anneal=_coarse(facts, ridge=(1.3, 2.3, 2.3)).tables(_COARSE_SWEEPS))
    return _edge_fitting(facts, _fine(facts), pyramid, Gradients(margin=0.55, softness=0.2), momentum=0.62)


def scout(facts: Facts) -> Stage:
    """A long trail grows slowly out of a point, so it gets more sweeps, longer strides and more pixels."""
    return _scouting(facts, _coarse(facts, ridge=(6.0, 1.2, 1.2)), _fine(facts))


def bold_scout(facts: Facts) -> Stage:
    """Shrunken print and foliage look sharp. Bold edges and a steep ridge keep the PSF from being a point."""
    coarse = _Schedule(
        (0.05, 0.034, 0.034), ridge=(24.0, 4.8, 4.8), sparsity=(1.6e-7, 2.7e-7, (2.7e-7, 2.7e-7))
    )
    fine = _Schedule((0.05, 0.04, 0.01), ridge=(5.0, 12.0, 7.0), sparsity=(8e-8, 8e-7, (8e-7, 1.2e-6)))
    return _scouting(facts, coarse, fine)


def smooth_blur(facts: Facts) -> Stage:
    """At the full size alone, for a PSF of any shape that is smooth and not sparse."""
    std = float(np.hypot(_relative_noise(facts), 0.004))
    schedule = _Schedule((std,) * 3, (1.0,) * 3, (3e-8, 3e-8, (1e-8, 1e-7)), smoothness=(10.0,) * 3)
    view = Gradients(margin=0.45, softness=0.3)
    return _edge_fitting(facts, schedule, Pyramid(smallest=np.inf), view, momentum=0.45)


def _relative_noise(facts: Facts) -> float:
    return 0.095 * facts.noise / facts.contrast


def _coarse(facts: Facts, ridge: Course) -> _Schedule:
    noise = _relative_noise(facts)
    # Heavy noise hides the narrow features that hold a PSF together against the ridge.
    ridge = tuple(each * min(0.035 / noise, 1) ** 3 for each in ridge)
    return _Schedule((max(0.025, noise), 0.017, 0.017), ridge, sparsity=(4e-7, 7e-7, (7e-7, 7e-7)))


def _fine(facts: Facts) -> _Schedule:
    noise = _relative_noise(facts)
    least = float(np.hypot(noise, 0.0015))
    # Without noise to hide it, a haze around the trail does more harm.
    clearing = 1.4 - 0.4 * (noise / least) ** 2
    # Heavy noise weakens the likelihood, and the priors must not take over.
    share = min(0.013 / noise, 1)
    sparsity = 1e-6 * share**1.5
    return _Schedule(
        std=(max(0.021, noise), max(0.013, noise), least),
        ridge=tuple(each * share**2 for each in (2.6, 6.0, 3.6)),
        sparsity=(0.6 * sparsity, 6 * sparsity, (3 * sparsity * clearing, 4.5 * sparsity * clearing)),
        smoothness=(0.15, 0.1, 0.6),
        stiffness=(0.028, 0.056, 0.044),
        stretch=1.0,
    )


def _scouting(facts: Facts, coarse: _Schedule, fine: _Schedule) -> Stage:
    pyramid = Pyramid(_SWEEPS, smallest=3.0, anneal=coarse.tables())
    return _edge_fitting(facts, fine, pyramid, Gradients(margin=0.2), momentum=0.7)


def _edge_fitting(facts: Facts, fine: _Schedule, pyramid: Pyramid, view: Gradients, momentum: float) -> Stage:
    """The leaves that a schedule multiplies are 1."""
    unit = facts.contrast / 0.1
    ones = {"ridge": 1.0, "smoothness": 1.0, "sparsity": (1.0, 1.0), "stretch": 1.0}
    trail = Trail(offsets=(1e-3, 2.5e-4), widths=(0.72, 1.5), adaptation=0.5, **ones)
    cartoon = "restart", "bounds:image", Repeat(8, "image", "bounds:image")
    method = Method(
        image=Update("point", ADMM(1, stiffness=1.0, relaxation=1.95), "filled"),
        psf=Update("point", Projected(15, momentum=momentum), view),
        sweep=(*cartoon, "bounds:noise", "bounds:psf", "psf"),
        iterations=_SWEEPS,
        tolerance=0.0,
        pyramid=pyramid,
        anneal=fine.tables(),
        record=False,
    )
    return Stage(Model(HuberLog(0.003 * unit), PSF(prior=trail), GaussianNoise(unit**-2)), method)


def _path(first: Any, middle: Any, last: Any) -> Float[np.ndarray, "sweeps ..."]:
    closing = np.geomspace(middle, last, _SWEEPS - _OPENING + 1)
    return np.concatenate([np.geomspace(first, middle, _OPENING), closing[1:]])
