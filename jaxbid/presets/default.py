"""The default: find a shake under a very sparse prior, try smooth blurs against it, then restore.

The numbers were tuned on half of each benchmark set. They are relative to what is measured in the image, so
the result does not depend on its units.
"""

import numpy as np
from jaxtyping import Float

from jaxbid.inference.method import Method, Repeat, Update
from jaxbid.inference.pyramid import Pyramid
from jaxbid.inference.solvers.admm import ADMM
from jaxbid.inference.solvers.projected import Projected
from jaxbid.model.catalogue import TV, HuberLog
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forms import AiryPSF, DiscPSF, GaussianPSF, LinePSF, MoffatPSF
from jaxbid.model.noise import CameraNoise, GaussianNoise
from jaxbid.model.penalties import Absolute, Power
from jaxbid.model.priors import Prior
from jaxbid.model.trail import Trail
from jaxbid.model.views import Gradients
from jaxbid.presets.preset import Adaptive, Facts, Preset, Stage

Tables = dict[str, Float[np.ndarray, "sweeps ..."]]

_SWEEPS, _COARSE_SWEEPS, _OPENING = 18, 7, 5


def auto() -> Preset:
    stages = Adaptive(shake), Adaptive(restoration, keeps_psf=True)
    rivals = DiscPSF, GaussianPSF, MoffatPSF, AiryPSF, LinePSF, Adaptive(smooth_blur)
    return Preset(stages, span=1.0, rivals=rivals, spread=Adaptive(error_bars), retry=Adaptive(bold_shake))


def shake(facts: Facts, boldness: float = 1.0) -> Stage:
    """Smooth ADMM under the Huber log prior makes a cartoon, and the PSF is fitted to its edges.

    Each level opens by assuming strong noise, so that only bold edges guide the PSF. The last one then goes
    down to the noise that was measured. `boldness` raises the noise of the coarse levels, which finds long
    trails in busy scenes, but blunts short ones.
    """
    noise = 0.095 * facts.noise / facts.contrast
    least = np.hypot(noise, 0.0015)
    # Without noise to hide it, a haze around the trail does more harm.
    clearing = 2.5 - 1.5 * (noise / least) ** 2
    # Heavy noise hides the narrow features that hold a PSF together against the ridge.
    easing = min(0.035 / noise, 1) ** 3
    coarse = _schedule(
        _COARSE_SWEEPS,
        std=(max(0.025 * boldness, noise), 0.017 * boldness, 0.017 * boldness),
        stiffness=(0.022, 0.05, 0.05),
        ridge=(1.3 * easing, 2.3 * easing, 2.3 * easing),
        smoothness=(0.15, 0.2, 0.2),
        sparsity=((4e-7, 4e-7), (7e-7, 7e-7), (7e-7, 7e-7)),
    )
    fine = _schedule(
        _SWEEPS,
        std=(max(0.025, noise), max(0.017, noise), least),
        stiffness=(0.022, 0.045, 0.045),
        ridge=(1.3 * easing, 3.0 * easing, 1.8 * easing),
        smoothness=(0.15, 0.1, 0.6),
        sparsity=((2e-7, 2e-7), (2e-6, 2e-6), (1e-6 * clearing, 1.5e-6 * clearing)),
    )
    return _edge_fitting(facts, fine, Pyramid(_COARSE_SWEEPS, anneal=coarse))


def bold_shake(facts: Facts) -> Stage:
    return shake(facts, boldness=1.8)


def smooth_blur(facts: Facts) -> Stage:
    """The same at the full size alone, for a PSF of any shape that is smooth and not sparse."""
    std = np.hypot(0.095 * facts.noise / facts.contrast, 0.004)
    tables = _schedule(_SWEEPS, (std,) * 3, (0.045,) * 3, (1.0,) * 3, (10.0,) * 3, ((1e-8, 1e-7),) * 3)
    return _edge_fitting(facts, tables, Pyramid(smallest=np.inf))


def _edge_fitting(facts: Facts, tables: Tables, pyramid: Pyramid) -> Stage:
    """The leaves that the tables multiply are 1, in units in which the contrast is 0.1."""
    unit = facts.contrast / 0.1
    trail = Trail(1.0, 1.0, 1.0, (1.0, 1.0), offsets=(6e-4, 1.5e-4), widths=(0.72, 1.5), adaptation=0.5)
    model = Model(HuberLog(0.003 * unit), PSF(prior=trail), GaussianNoise(unit**-2))
    method = Method(
        image=Update("point", ADMM(1, penalty=1.0), "filled"),
        psf=Update("point", Projected(10, momentum=0.45), Gradients(margin=0.45, softness=0.3)),
        sweep=("restart", Repeat(14, "bounds:image", "image"), "bounds:noise", "bounds:psf", "psf"),
        iterations=_SWEEPS,
        tolerance=0.0,
        pyramid=pyramid,
        anneal=tables,
        record=False,
    )
    return Stage(model, method)


def _schedule(
    sweeps: int, std: tuple, stiffness: tuple, ridge: tuple, smoothness: tuple, sparsity: tuple
) -> Tables:
    """Tables from each quantity's values at the first sweep, after the opening, and at the end."""

    def path(values: tuple) -> Float[np.ndarray, "sweeps ..."]:
        first, middle, last = values
        closing = np.geomspace(middle, last, _SWEEPS - _OPENING + 1)
        return np.concatenate([np.geomspace(first, middle, _OPENING), closing[1:]])

    stds, index = path(std), np.arange(_SWEEPS)
    return {
        "noise.precision": stds**-2,
        "method.image.solver.penalty": path(stiffness) * (stds / 0.013) ** 1.15,
        "psf.prior.ridge": path(ridge),
        "psf.prior.smoothness": path(smoothness),
        "psf.prior.sparsity": path(sparsity) * 17.75 * (stds[:, None] / 0.013) ** -1.3,
        "method.psf.solver.momentum": (index > 0) & (index < sweeps - 1),
    }


def restoration(facts: Facts) -> Stage:
    """Sparse gradients keep the edges, and second differences keep shading and texture from going flat."""
    # The errors of an estimated PSF act as noise that grows with the edges.
    noise = np.hypot(facts.noise, 0.09 * facts.steepness * facts.psf_is_estimated)
    detail, ratio = facts.detail, noise / facts.detail
    strength = 0.85 * ratio**-0.1
    options = {"group": "pixel", "floor": 0.015 * detail}
    priors = (
        Prior("gradient", Power(0.8), 0.45 * strength / detail**0.8, **options),
        Prior("hessian", Absolute(), 0.27 * strength / detail, **options),
    )
    # A wide PSF has a wide margin, which settles sooner under a softer split.
    solver = ADMM(1, penalty=2 * strength * ratio**2, data_penalty=min(0.2, 1.6 / (facts.psf_width + 1)))
    method = Method(
        image=Update("point", solver),
        sweep=(Repeat(6, "bounds:image", "image"), "bounds:noise"),
        iterations=5,
        tolerance=0.0,
        # At first every edge is a large residual, and must not be taken for an outlier.
        anneal={"noise.penalty.scale": (1e3, 10.0, 3.0, 1.0)},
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
