"""The default: networks for a picture, and priors that follow from measurements for all other data."""

import functools

import numpy as np

from jaxbid.inference.method import Method, Repeat, Update
from jaxbid.inference.solvers.splitting import ADMM
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.penalties import Absolute, Power
from jaxbid.model.priors.filtered import TV, Prior
from jaxbid.presets import experts
from jaxbid.presets.camera import apparent_noise, camera_noise
from jaxbid.presets.counts import photon_counts
from jaxbid.presets.experts import Setting, Source, Weights, learned_stage, read_weights
from jaxbid.presets.networks import restoring, shipped
from jaxbid.presets.preset import Preset
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Adaptive, Stage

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
_WIDE = 12
# Noise of a finer grain is white.
_WHITE_GRAIN = 1.3


def auto() -> Preset:
    return Preset((Recipe(), Adaptive(restoration, error_bars)), span=1.0)


def best() -> Preset:
    """More windows for the PSF, and more sweeps."""
    return Preset((Recipe(effort="thorough"), Adaptive(_BEST, error_bars)), span=1.0)


def fast() -> Preset:
    """A preview."""
    return Preset((Recipe(effort="quick"), Adaptive(_FAST, error_bars)), span=1.0)


def own(path: Source) -> Preset:
    """The default, with the prior in this file for its last step."""
    last = Adaptive(functools.partial(_learned, read_weights(path)), spread=error_bars)
    return Preset((Recipe(), last), span=1.0)


def fluorescence() -> Preset:
    """The default, for data that are counts whatever they look like."""
    return Preset((Recipe(), Adaptive(photon_counts, spread=error_bars)), span=1.0)


def rings_far(measured: Measurements) -> bool:
    """Whether an unsettled margin would be the greatest error. Under an estimated PSF, the PSF's own are."""
    return measured.psf_width > _WIDE and not measured.psf_is_estimated


def restoration(measured: Measurements, sweeps: int = 4) -> Stage:
    if measured.is_counts:
        return photon_counts(measured)
    if measured.survey is None:
        return _learned(experts.shipped(), measured) if measured.axes == 2 else picture(measured)
    survey = measured.survey
    # With the PSF, the spectrum tells white noise from detail better than the network can.
    if not (measured.psf_is_estimated or measured.curvature) and measured.grain < _WHITE_GRAIN:
        survey = survey._replace(noise=np.asarray(measured.noise, np.float32))
    shortfall, clip_level = measured.shortfall * measured.psf_is_estimated, measured.clip_level
    options = {"is_colour": measured.colours > 1, "varies": measured.psf_varies, "sweeps": sweeps}
    # The PSF that was found takes the place of this point.
    return restoring(shipped().scene, survey, np.ones((1, 1)), shortfall, clip_level, **options)


_BEST, _FAST = (functools.partial(restoration, sweeps=count) for count in (6, 2))


def _learned(numbers: Weights, measured: Measurements) -> Stage:
    if measured.axes != 2:
        raise ValueError(f"A learned prior restores images of two axes, but this one has {measured.axes}.")
    return learned_stage(numbers, Setting.of(measured), patience=4 if rings_far(measured) else 1)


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
    patience = 2 if measured.psf_width > _WIDE else 1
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


def error_bars(measured: Measurements) -> Stage:
    """A prior that is tuned for the best mean is too sure of itself. A picture's spread is the network's, and
    any other comes from plain TV."""
    if measured.survey is not None and not measured.is_counts:
        return restoration(measured)
    model = Model(TV(), PSF(), GaussianNoise(measured.noise**-2))
    return Stage(model, Method(Update("sampled"), iterations=10, record=False), keeps_psf=True)
