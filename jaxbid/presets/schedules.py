"""How the blind recipe's numbers change from sweep to sweep, and from level to level.

They are in units in which the image's contrast is 0.1, so they suit data of any range. All schedules have
tables of the same shapes, and so share their compiled programs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.inference.methods.method import Method
from jaxbid.inference.methods.pyramid import Pyramid
from jaxbid.model.forward.views import Gradients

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


def hurried(method: Method, sweeps: int) -> Method:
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
