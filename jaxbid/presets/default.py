"""The default: networks for a picture, and priors that follow from measurements for all other data."""

import functools

import numpy as np

from jaxbid.inference.method import Method, Update
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.priors.filtered import TV
from jaxbid.presets import experts
from jaxbid.presets.camera import WIDE
from jaxbid.presets.counts import photon_counts, richardson_lucy_stage
from jaxbid.presets.experts import Setting, Source, Weights, learned_stage, read_weights
from jaxbid.presets.networks import restoring, shipped
from jaxbid.presets.preset import Preset
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Adaptive, Stage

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


def richardson_lucy(iterations: int = 30) -> Preset:
    """The baseline of microscopy and astronomy. Without a PSF, the default finds one."""
    return Preset((Recipe(), richardson_lucy_stage(iterations)), span=1.0, zero="zero")


def rings_far(measured: Measurements) -> bool:
    """Whether an unsettled margin would be the greatest error. Under an estimated PSF, the PSF's own are."""
    return measured.psf_width > WIDE and not measured.psf_is_estimated


def restoration(measured: Measurements, sweeps: int = 4) -> Stage:
    if measured.is_counts or measured.axes != 2:
        return photon_counts(measured)
    if measured.survey is None:
        return _learned(experts.shipped(), measured)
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


def error_bars(measured: Measurements) -> Stage:
    """A prior that is tuned for the best mean is too sure of itself. A picture's spread is the network's, and
    any other comes from plain TV."""
    if measured.survey is not None and not measured.is_counts:
        return restoration(measured)
    model = Model(TV(), PSF(), GaussianNoise(measured.noise**-2))
    return Stage(model, Method(Update("sampled"), iterations=10, record=False), keeps_psf=True)
