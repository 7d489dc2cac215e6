"""A declared model as a preset: the recipe, and the default's balance, wherever the declaration is silent."""

import dataclasses
import functools

import equinox as eqx
import numpy as np

from jaxbid.inference.method import Method, default_method
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.numbers import leaf
from jaxbid.model.priors.base import AbstractPrior, as_tuple, fields_of
from jaxbid.presets.balance import for_edges, pressure
from jaxbid.presets.camera import picture
from jaxbid.presets.preset import Preset
from jaxbid.presets.recipe import Recipe
from jaxbid.presets.stage import Adaptive, Stage, with_model

# A step below this share of the detail counts as flat. Less lets a sparse prior make a cartoon.
_FLAT = 0.6
# On a bare step the default pulls harder than on a scene, through its second differences.
_EASING = 0.6


def preset_of(model: Model) -> Preset:
    if not isinstance(model.psf, PSF):
        return Preset((Stage(model, default_method(model)),))
    recipe = Recipe(model.image, model.psf)
    if _leaves_balance_open(model):
        return Preset((recipe, Adaptive(functools.partial(_balanced, model))))
    return Preset((recipe, Stage(model, Method(), keeps_psf=True)))


def with_iterations(preset: Preset, count: int) -> Preset:
    """Its last stage then takes exactly so many sweeps."""
    *others, last = preset.stages
    if not isinstance(last, Stage):
        raise ValueError(
            "This model sets its own number of iterations; richardson-lucy, for one, takes a count."
        )
    method = dataclasses.replace(last.method, iterations=count, tolerance=0.0)
    return dataclasses.replace(preset, stages=(*others, dataclasses.replace(last, method=method)))


def _leaves_balance_open(model: Model) -> bool:
    """Whether the model gives no strength and no noise, and its penalties are no powers."""
    is_open = (
        isinstance(prior, AbstractPrior) and prior.has_default_strength for prior in as_tuple(model.image)
    )
    return (
        all(is_open)
        and not (model.constraints or any(map(fields_of, as_tuple(model.image))))
        and bool(eqx.tree_equal(model.noise, GaussianNoise()))
    )


def _balanced(model: Model, measured: Measurements) -> Stage:
    """The default's restoration, under priors that pull as hard on a typical step as its own do."""
    usual = picture(dataclasses.replace(measured, colours=1))
    priors = for_edges(model.image, _FLAT * measured.detail)
    step = np.asarray(measured.detail, np.float32)
    strength = float(
        pressure(usual.model.image, step, axes=measured.axes) / pressure(priors, step, axes=measured.axes)
    )
    priors = tuple(
        eqx.tree_at(lambda each: each.strength, prior, leaf(_EASING * strength)) for prior in priors
    )
    return with_model(usual, image=priors, spacing=model.spacing)
