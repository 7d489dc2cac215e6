"""A plain model of a photograph, without a network, against which declared priors are balanced."""

import numpy as np

from jaxbid.inference.method import Method, Repeat, Update
from jaxbid.inference.solvers.splitting import ADMM
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import Model
from jaxbid.model.noise import CameraNoise
from jaxbid.model.penalties import Absolute, Power
from jaxbid.model.priors.filtered import Prior
from jaxbid.presets.stage import Stage

# The errors of an estimated PSF act as noise: everywhere, as this share of the typical step, and around each
# edge, as this share of its height. More rings less under a wrong PSF, and is softer under the right one.
_PSF_ERROR, _EDGE_ERROR = 0.06, 0.12
# Grain that is coarser than this counts as stronger noise. Less smooths more after compression.
_WHITE_GRAIN = 1.2
# What is above this share of the clip level may hide more light. Less rings less, and leaves more unsharp.
_HIGHLIGHT = 0.94
# The priors' strength against the scene's detail, which falls by this power as the noise rises. More is
# smoother, and less is grainier.
_STRENGTH, _EASING = 0.62, 0.1
# Its shares for first differences, which flatten shading, and for second ones, which soften edges.
_FIRST, _SECOND = 0.5, 0.22
# The strength grows by this power of the number of colours. At 1, a grey picture is as smooth in colour.
# Under an estimated PSF the noise has been raised already, and less does better.
_SHARING, _ESTIMATED_SHARING = 0.85, 0.7
# A step below this share of the detail counts as flat. Less is crisper, but converges more slowly.
_FLAT = 0.015
# A PSF of a greater radius has a wide margin, which needs more steps to settle.
WIDE = 12


def apparent_noise(measured: Measurements) -> float:
    # Coarse grain passes for detail more easily than white noise does.
    noise = measured.noise * np.clip(measured.grain / _WHITE_GRAIN, 1, 2) ** 0.5
    return float(np.hypot(noise, _PSF_ERROR * measured.steepness * measured.psf_is_estimated))


def camera_noise(measured: Measurements) -> CameraNoise:
    """What still clips after a long blur, in a dark scene, is a lamp far brighter than the clip level."""
    noise = apparent_noise(measured)
    darkness = np.clip(3 - 5 * measured.level / max(measured.clip_level, 1e-6), 0, 1)
    return CameraNoise(
        precision=noise**-2,
        clip_level=measured.clip_level,
        highlight=_HIGHLIGHT * measured.clip_level,
        glare=darkness * min((measured.psf_width / 3) ** 4, 400) / noise**2,
        roughness=measured.psf_is_estimated * (_EDGE_ERROR / noise) ** 2,
        reach=max(measured.psf_width, 3),
        channel_axis=0 if measured.colours > 1 else None,
    )


def picture(measured: Measurements) -> Stage:
    """Sparse gradients keep the edges, and second differences keep shading and texture from going flat."""
    noise = apparent_noise(measured)
    detail, ratio = measured.detail, noise / measured.detail
    strength = _STRENGTH * ratio**-_EASING
    # The colours of a pixel form one group, so they share their edges.
    sharing = _ESTIMATED_SHARING if measured.psf_is_estimated else _SHARING
    size, pull = detail * measured.colours**0.5, strength * measured.colours**sharing
    options = {"group": "pixel", "floor": _FLAT * size}
    priors = (
        Prior("gradient", Power(0.8), _FIRST * pull / size**0.8, **options),
        Prior("hessian", Absolute(), _SECOND * pull / size, **options),
    )
    # A wide PSF has a wide margin, which settles sooner under a softer split.
    patience = 2 if measured.psf_width > WIDE else 1
    softness = min(0.2, 1.6 / (measured.psf_width + 1)) / patience
    solver = ADMM(1, stiffness=2 * strength * ratio**2, data_stiffness=softness, relaxation=1.8)
    method = Method(
        image=Update("point", solver),
        sweep=(Repeat(5, "image", "bounds:image"), "bounds:noise"),
        iterations=4 * patience,
        tolerance=0.0,
        # At first every edge is a large residual, and must not be taken for an outlier.
        anneal={"noise.penalty.scale": (1e3, 10.0, 2.0, 1.0)},
        record=False,
    )
    # The PSF that was found takes the place of this point.
    camera, point = camera_noise(measured), np.ones((1,) * measured.axes)
    return Stage(Model(priors, point, camera, channel_axis=camera.channel_axis), method, keeps_psf=True)
