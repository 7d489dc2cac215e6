"""The default's two fits for pictures, as models and methods: one finds the PSF, and one restores."""

import functools
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.inference.method import Method, Pyramid, Update
from jaxbid.inference.solvers.linear import CG, Filling
from jaxbid.measure.plane import NO_CLIPPING
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.learned.edges import EdgeNetwork, LearnedEdges
from jaxbid.model.learned.scene import LearnedScene, SceneNetwork
from jaxbid.model.learned.survey import Survey
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.numbers import named_leaves, replace_leaves
from jaxbid.presets.stage import Stage

FILE = "networks.npz"
# That of a typical sample of a PSF that loses about a decibel, as a share of the sample.
_PSF_ERROR = 0.35
# Under an estimated PSF, errors below this share of white are smaller than the network says, by this power.
_WARY, _EASING = 0.04, 0.3
_SWEEP = ("image", "bounds", "adopt")


class Networks(NamedTuple):
    edges: EdgeNetwork
    scene: SceneNetwork

    @staticmethod
    def of(arrays: Any, *, half_precision: bool = False) -> "Networks":
        """From arrays under the names of their leaves."""
        blank = Networks(
            EdgeNetwork(half_precision=half_precision), SceneNetwork(half_precision=half_precision)
        )
        return replace_leaves(blank, {name: np.float32(arrays[name]) for name in named_leaves(blank)})


@functools.cache
def shipped() -> Networks:
    with (resources.files("jaxbid.presets") / FILE).open("rb") as stream:
        return Networks.of(np.load(stream))


def estimating(
    network: EdgeNetwork, psf: PSF, curvature: Any = 0.0, clip_level: Any = NO_CLIPPING, sweeps: int = 4
) -> Stage:
    """Finds the PSF of a grey picture, up a pyramid of octaves."""
    method = Method(
        image=Update("point", Filling(2)),
        sweep=_SWEEP,
        iterations=sweeps,
        tolerance=0.0,
        pyramid=Pyramid(sweeps, ratio=2, smallest=5.5, anneal={"image.is_finest": (0.0,)}),
        record=False,
    )
    noise = GaussianNoise(1.0, clip_level=clip_level)
    return Stage(Model(LearnedEdges(network, curvature), psf, noise), method)


def restoring(
    network: SceneNetwork,
    survey: Survey,
    psf: Any,
    shortfall: Any = 0.0,
    clip_level: Any = NO_CLIPPING,
    *,
    is_colour: bool,
    varies: bool = False,
    sweeps: int = 4,
) -> Stage:
    """Restores a picture whose PSF is known, or is expected to lose `shortfall` dB."""
    solver = CG(6) if varies else Filling(3)
    method = Method(Update("diagonal", solver), sweep=_SWEEP, iterations=sweeps, tolerance=0.0, record=False)
    prior, noise = LearnedScene(network, survey, shortfall), GaussianNoise(1.0, clip_level=clip_level)
    return Stage(Model(prior, psf, noise, channel_axis=0 if is_colour else None), method, keeps_psf=True)


def image_std(
    prior: LearnedScene, mean: Float[Any, "*image"], std: Float[Any, "*image"]
) -> Float[Any, "*image"]:
    """The network has learned from many failed estimates, which makes it too wary of smooth places."""
    xp = std.__array_namespace__()
    eased = xp.clip(std / prior.survey.slope(mean) / _WARY, 1e-6, 1) ** _EASING
    return xp.where(prior.shortfall > 0, eased, 1) * std


def psf_std(psf: Float[Any, "*kernel"], shortfall: Any) -> Float[Any, "*kernel"]:
    """The error of each sample of an estimate, which lies mostly beside its bright parts."""
    xp, skirt = psf.__array_namespace__(), psf
    for axis in range(psf.ndim):
        skirt = (xp.roll(skirt, 1, axis=axis) + skirt + xp.roll(skirt, -1, axis=axis)) / 3
    return _PSF_ERROR * xp.sqrt((0.3 + shortfall) * (skirt + 1e-3 * psf.max()) * xp.sum(psf**2))
