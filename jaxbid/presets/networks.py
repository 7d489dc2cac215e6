"""The default's two fits for pictures, as models and methods: one finds the PSF, and one restores."""

import functools
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from jaxbid.inference.leaves import named_leaves, replace_leaves
from jaxbid.inference.methods.method import Method, Update
from jaxbid.inference.methods.pyramid import Pyramid
from jaxbid.inference.solvers.filling import Filling
from jaxbid.measure.plane import NO_CLIPPING
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.learned.edges import EdgeNetwork, LearnedEdges
from jaxbid.model.learned.scene import LearnedScene, SceneNetwork, Survey
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.presets.stage import Stage

FILE = "networks.npz"
_SWEEP = ("image", "bounds", "adopt")


class Networks(NamedTuple):
    edges: EdgeNetwork
    scene: SceneNetwork

    @staticmethod
    def of(arrays: Any, *, half_precision: bool = False) -> "Networks":
        """From arrays under the names of their leaves."""
        blank = Networks(*(kind(half_precision=half_precision) for kind in (EdgeNetwork, SceneNetwork)))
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
    sweeps: int = 4,
) -> Stage:
    """Restores a picture whose PSF is known, or is expected to lose `shortfall` dB."""
    method = Method(Update("diagonal", Filling(3)), sweep=_SWEEP, iterations=sweeps, tolerance=0.0, record=False)
    prior, noise = LearnedScene(network, survey, shortfall), GaussianNoise(1.0, clip_level=clip_level)
    return Stage(Model(prior, psf, noise, channel_axis=0 if is_colour else None), method, keeps_psf=True)
