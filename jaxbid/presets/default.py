"""The default: find a shake under a very sparse prior, try smooth blurs against it, then restore.

The numbers were tuned on half of each benchmark set. They are relative to what is measured in the image, so
the result does not depend on its units.
"""

import numpy as np

from jaxbid.inference.methods.method import Method, Repeat, Update
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise.camera import CameraNoise
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.model.penalties import Absolute, Power
from jaxbid.model.priors.catalogue import TV
from jaxbid.model.priors.filtered import Prior
from jaxbid.model.psf.forms import AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
from jaxbid.presets.edges import bold_scout, scout, shake, smooth_blur
from jaxbid.presets.preset import Adaptive, Facts, Preset, Stage


def auto() -> Preset:
    forms = DiscPSF, GaussianPSF, MoffatPSF, AiryPSF, LinePSF
    find = Adaptive(shake, forms=forms, reshape=smooth_blur, scouts=(scout, bold_scout))
    return Preset((find, Adaptive(restoration, keeps_psf=True, spread=error_bars)), span=1.0)


def restoration(facts: Facts) -> Stage:
    """Sparse gradients keep the edges, and second differences keep shading and texture from going flat."""
    # Coarse grain passes for detail more easily than white noise does.
    noise = facts.noise * np.clip(facts.grain / 1.2, 1, 2) ** 0.5
    # The errors of an estimated PSF act as noise that grows with the edges.
    noise = np.hypot(noise, 0.09 * facts.steepness * facts.psf_is_estimated)
    detail, ratio = facts.detail, noise / facts.detail
    strength = 0.62 * ratio**-0.1
    options = {"group": "pixel", "floor": 0.015 * detail}
    priors = (
        Prior("gradient", Power(0.8), 0.45 * strength / detail**0.8, **options),
        Prior("hessian", Absolute(), 0.27 * strength / detail, **options),
    )
    # A wide PSF has a wide margin, which settles sooner under a softer split, and may still need more sweeps.
    patience = 2 if facts.psf_width > 12 else 1
    softness = min(0.2, 1.6 / (facts.psf_width + 1)) / patience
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
    return Stage(Model(priors, PSF(), _camera(facts, noise)), method, keeps_psf=True)


def _camera(facts: Facts, noise: float) -> CameraNoise:
    """What still clips after a long blur, in a dark scene, is a lamp far brighter than the clip level."""
    darkness = np.clip(3 - 5 * facts.level / max(facts.clip_level, 1e-6), 0, 1)
    return CameraNoise(
        precision=noise**-2,
        clip_level=facts.clip_level,
        highlight=0.94 * facts.clip_level,
        glare=darkness * min((facts.psf_width / 3) ** 4, 400) / noise**2,
        roughness=facts.psf_is_estimated * (0.1 / noise) ** 2,
        reach=max(facts.psf_width, 3),
    )


def error_bars(facts: Facts) -> Stage:
    """A prior that is tuned for the best mean is too sure of itself, so the spread comes from plain TV."""
    model = Model(TV(), PSF(), GaussianNoise(facts.noise**-2))
    return Stage(model, Method(Update("sampled"), iterations=10, record=False), keeps_psf=True)
