"""A preset's stage, with what is known of one image put in."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxbid.inference.posterior import Posterior
from jaxbid.measure.kernels import resized
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.plane import Measurements
from jaxbid.model.declaration import PSF, Latent, Model
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.priors.base import named_priors
from jaxbid.operators.space import Shape
from jaxbid.presets.stage import Stage

# A point estimate whose prior counts a greater share of the frequencies is smoothed until it is flat.
_MOST_COUNTED = 0.5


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
