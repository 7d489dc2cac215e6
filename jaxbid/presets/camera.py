"""The likelihood under which the presets restore a photograph."""

import numpy as np

from jaxbid.measure.plane import Measurements
from jaxbid.model.noise import CameraNoise

# The errors of an estimated PSF act as noise: everywhere, as this share of the typical step, and around each
# edge, as this share of its height. More rings less under a wrong PSF, and is softer under the right one.
_PSF_ERROR, _EDGE_ERROR = 0.06, 0.12
# Grain that is coarser than this counts as stronger noise. Less smooths more after compression.
_WHITE_GRAIN = 1.2
# What is above this share of the clip level may hide more light. Less rings less, and leaves more unsharp.
_HIGHLIGHT = 0.94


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
