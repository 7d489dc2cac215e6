"""Turning a preset's stage into the inputs of one fit."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxbid.inference.fitting import Inputs, prepare
from jaxbid.inference.posterior import Posterior
from jaxbid.measure.kernels import resized
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Measurements
from jaxbid.measure.statistics import patched
from jaxbid.model.declaration import PSF, Latent, Model
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.priors.base import named_priors
from jaxbid.operators.space import Shape, centre_window, fast_size, pad_centred
from jaxbid.presets.stage import Stage

# Fast FFT sizes, few enough that images of many sizes share their compiled programs.
_COARSE_SIDES = (1, 16, 48, 96, 160, 288, 432, 640, 768, 864)
_SIDES = (1, 16, 24, 32, 48, 64, 80, 96, 128, 160, 192, 240, 288, 360, 432, 480, 540, 640, 768, 864, 1024)
# The weight of a first guess, which a fit starts from but does not heed.
_GUESSED = 1e-6
# A point estimate whose prior counts a greater share of the frequencies is smoothed until it is flat.
_MOST_COUNTED = 0.5


def standard_side(least: int, *, coarse: bool = False) -> int:
    """The first standard side from `least` up. There are fewer `coarse` ones."""
    sides = _COARSE_SIDES if coarse else _SIDES
    return next((side for side in sides if side >= least), fast_size(-(-least // 128) * 128))


def unknown_psf(declared: Any, support: Shape, start: Pixels | None) -> PSF:
    """A stage's declaration of the PSF, with this support and first guess."""
    if not isinstance(declared, PSF):
        raise ValueError("A stage that finds the PSF must declare it with PSF(...).")
    guess = declared.start if start is None else start
    fits = isinstance(guess, np.ndarray) and guess.ndim == len(support)
    return dataclasses.replace(
        declared, size=support, start=resized(np.asarray(guess), support) if fits else guess
    )


def with_noise(stage: Stage, std: float) -> Stage:
    return eqx.tree_at(lambda each: each.model.noise.precision, stage, np.asarray(std**-2))


def with_measurements(stage: Stage, measured: Measurements) -> Stage:
    """With the noise and the exponents from the image, where the stage asks for that."""

    def counted(prior: Any) -> Any:
        share = min(measured.determined, _MOST_COUNTED)
        return prior if isinstance(prior, Latent) else prior.counting_at_least(share)

    if "exponent" in stage.measured:
        priors = stage.model.image
        stage = with_model(
            stage, image=tuple(map(counted, priors)) if isinstance(priors, tuple) else counted(priors)
        )
    return with_noise(stage, measured.noise) if "noise" in stage.measured else stage


def with_model(stage: Stage, **changes: Any) -> Stage:
    return dataclasses.replace(stage, model=dataclasses.replace(stage.model, **changes))


def frozen(stage: Stage, posterior: Posterior) -> Stage:
    """With each single precision fixed as `posterior` has it, so that all tiles agree. Maps stay local."""

    def fixed(owner: Any, attribute: str, name: str) -> Any:
        value = np.asarray(posterior.precisions[name])
        if not isinstance(getattr(owner, attribute), Gamma) or any(n > 1 for n in value.shape[1:]):
            return owner
        return eqx.tree_at(lambda each: getattr(each, attribute), owner, value)

    def fixed_prior(prior: Any, name: str) -> Any:
        if isinstance(prior, Latent):
            return fixed(
                dataclasses.replace(prior, prior=fixed(prior.prior, "strength", "latent")), "precision", name
            )
        return fixed(prior, "strength", name)

    model: Model = stage.model
    priors = tuple(fixed_prior(prior, name) for name, prior in named_priors("image", model.image).items())
    return with_model(stage, image=priors, noise=fixed(model.noise, "precision", "noise"))


def padded_inputs(stage: Stage, values: Pixels, weight: Pixels | None, frame: Shape | None) -> Inputs:
    """The inputs of a fit, with unobserved pixels added all round to fill `frame`, if there is one."""
    if frame is not None:
        weight = np.asarray(
            pad_centred(np.ones(values.shape, np.float32) if weight is None else weight, frame)
        )
        values = np.asarray(pad_centred(values, frame))
    return prepare(stage.model, values, stage.method, weight)


def bridged(plane: Pixels, weight: Pixels | None, frame: Shape) -> tuple[Pixels, Pixels]:
    """Padded to a periodic `frame` by straight ramps from each border to the opposite one.

    A fit moves slowly where nothing was observed, so a step in its start would ring far into the tile.
    """
    inner = centre_window(plane.shape, frame)
    weights = np.full(frame, _GUESSED, np.float32)
    weights[inner] = 1 if weight is None else weight
    plane = plane if weight is None else patched(np.where(weight > 0, plane, np.nan))
    for axis, side in enumerate(frame):
        lines = np.moveaxis(plane, axis, -1)
        shares = np.linspace(0, 1, side - lines.shape[-1] + 2, dtype=plane.dtype)[1:-1]
        ramps = lines[..., -1:] + shares * (lines[..., :1] - lines[..., -1:])
        plane = np.moveaxis(np.roll(np.concatenate([lines, ramps], -1), inner[axis].start, -1), -1, axis)
    return plane, weights


def unpadded(array: Any, shape: Shape) -> Pixels:
    array = np.asarray(array)
    return array[centre_window(shape, array.shape)]
