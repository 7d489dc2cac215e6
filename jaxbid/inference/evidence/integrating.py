"""`evidence`: the image integrated out of a fitted model, under the Gaussian that its bounds give."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from jaxbid.inference.driver import finish
from jaxbid.inference.evidence.comparing import Basis, Evidence, Lack
from jaxbid.inference.evidence.determinants import determinant, rounding, solved
from jaxbid.inference.fitting import Inputs, prepare, whole_problem
from jaxbid.inference.methods.families import Point
from jaxbid.inference.methods.method import Method, Update, default_method
from jaxbid.inference.posterior import Status
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.arguments import checked
from jaxbid.model.beliefs import Belief, safe_sqrt
from jaxbid.model.declaration import Latent, Model
from jaxbid.model.factors import AbstractFactor, PriorFactor
from jaxbid.model.forward.likelihood import Likelihood
from jaxbid.model.forward.views import Exact
from jaxbid.model.hyperpriors import Gamma, Strength
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.model.penalties import Square
from jaxbid.model.priors.base import Density, as_tuple
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.linear import Convolution
from jaxbid.operators.space import Scalar
from jaxbid.runtime.programs import Program


@checked("observed")
def evidence(
    model: Model,
    observed: Float[ArrayLike, "*frame"],
    method: Method | None = None,
    *,
    mask: Shaped[ArrayLike, "*frame"] | None = None,
) -> Evidence:
    """The log probability density of `observed` under a model with a known PSF, for ranking models.

    The arguments are those of `fit`. Inferred precisions count at their fitted values. Under Gaussian priors
    and noise the image is integrated out exactly, whatever the family; under others this gives a lower bound.

    Raises:
        ValueError: If the model has no evidence; the message says why.
    """
    if method is None and model.hidden_fields:
        method = dataclasses.replace(default_method(model), image=Update(), latent=Update())
    inputs = prepare(model, observed, method, mask)
    _check(inputs.model, inputs.method)
    value, error, lack, strengths = _INTEGRATE(inputs)
    model, _, observed, weight = inputs
    seen = observed if weight is None else jnp.where(weight > 0, observed, jnp.nan)
    noise = tuple(
        each.noise.penalty for each in model.exposures if not isinstance(each.noise.penalty, Square)
    )
    priors = as_tuple(model.image)
    unknown = dataclasses.replace(priors[0], strength=1.0) if _is_one_power(model) else (priors, strengths)
    basis = Basis(lack, seen, unknown, noise, model.space(observed.shape).canvas)
    return Evidence(value, error, bool(noise) or not _is_gaussian(model), basis)


def _check(model: Model, method: Method) -> None:
    priors = [each.prior if isinstance(each, Latent) else each for each in as_tuple(model.image)]
    faults = {
        "its PSF is unknown. Fit it, and pass posterior.psf.mean as a known one": model.unknown_psfs,
        "constraints cut off the Gaussian that it is found from. Leave them out": model.constraints,
        "it needs GaussianNoise or RobustNoise with no clip_level. For uneven noise, pass each pixel's "
        "relative precision as the mask": any(
            not isinstance(each.noise, GaussianNoise) or each.noise.ceiling is not None
            for each in model.exposures
        ),
        "a prior with smoothing, variance_share or per_observation is no probability density": not all(
            each.as_density().exists for each in priors
        ),
        "its hidden fields cannot be integrated out as points. Give the method's latent another family": (
            model.hidden_fields and isinstance(method.latent.family, Point)
        ),
    }
    for fault, found in faults.items():
        if found:
            raise ValueError(f"This model has no evidence: {fault}.")


def _densities(model: Model) -> list[Density]:
    """One for each of the image's priors. Nothing is known of a `Latent`."""
    return [Density() if isinstance(each, Latent) else each.as_density() for each in as_tuple(model.image)]


def _is_gaussian(model: Model) -> bool:
    """Whether its priors are."""
    return not model.hidden_fields and all(each.is_gaussian for each in _densities(model))


def _is_one_power(model: Model) -> bool:
    """Whether its one prior is not Gaussian, but has a constant that is a known power of its strength."""
    density, *others = _densities(model)
    return density.scales_with_strength and not (others or model.hidden_fields or density.is_gaussian)


def _integrate(inputs: Inputs) -> tuple[Scalar, Scalar, Int[Array, ""], list[Strength]]:
    """The log evidence, its error, what it lacks, and the fitted strengths on which that may depend."""
    problem, model = whole_problem(inputs), inputs.model
    run = finish(problem, inputs.method.iterations)
    problem = eqx.tree_at(lambda each: each.method.image.view, problem.annealed(run.iteration - 1), Exact())
    engine = Engine(problem)
    state = engine.run(run.state, ("bounds",))
    image, is_gaussian = state.beliefs["image"], _is_gaussian(model)
    priors = [name for name, factor in engine.factors.items() if not isinstance(factor, Likelihood)]
    # The bounds' value at the image's mean. Other fields are integrated out by their own posteriors.
    cost = -sum(belief.entropy() for field, belief in state.beliefs.items() if field != "image")
    cost += sum(
        _at_mean(engine, state, name) for name in engine.factors if not (is_gaussian and name in priors)
    )
    quadratic = engine.quadratic(state, "image")
    slope, posterior = quadratic.gradient(image.mean), determinant(quadratic)
    step = -solved(quadratic, slope)
    cost += jnp.sum(step * (slope + quadratic.apply(step) / 2))
    cost += (posterior.log - image.mean.size * math.log(2 * math.pi)) / 2
    error, lack = posterior.error / 2, jnp.int32(Lack.ALL)
    if is_gaussian:
        first, *others = (engine.message(state, name, "image") for name in priors)
        prior = sum(others, start=first)
        normaliser, doubt, lack = _normaliser(prior)
        cost += jnp.sum(image.mean * prior.apply(image.mean)) / 2 + normaliser
        error = jnp.hypot(error, doubt)
    is_hidden = len(priors) == 1 and _densities(model)[0].infers_map
    strengths = [] if is_hidden else [engine.precision(state, name) for name in priors]
    return (
        jnp.where(run.status == Status.DIVERGED, jnp.nan, -cost),
        jax.lax.stop_gradient(error),
        lack,
        strengths,
    )


def _at_mean(engine: Engine, state: State, name: str) -> Scalar:
    """A factor's bound at the mean of the image: its free energy, less what the covariance adds to that."""
    factor, precision, model = engine.factors[name], engine.precision(state, name), engine.problem.model
    is_map = isinstance(factor, PriorFactor) and factor.prior.as_density().infers_map
    # How any other prior's constant depends on its strength is not known, so none of it is counted.
    share = float(_is_one_power(model) or (is_map and len(as_tuple(model.image)) == 1))
    energy = (factor if is_map else _without_hyperprior(factor)).free_energy(state.beliefs, precision, share)
    if "image" not in factor.fields:
        return energy
    return energy - _trace(engine.message(state, name, "image"), state.beliefs["image"]) / 2


def _without_hyperprior(factor: AbstractFactor) -> AbstractFactor:
    def is_gamma(part: Any) -> bool:
        return isinstance(part, Gamma)

    return jax.tree.map(lambda part: Gamma() if is_gamma(part) else part, factor, is_leaf=is_gamma)


def _trace(quadratic: Quadratic, belief: Belief) -> Scalar:
    """That of the curvature times the covariance."""
    parts, space = [(term.operator, term.weight) for term in quadratic.terms], quadratic.space
    if quadratic.power is not None:
        root = jnp.broadcast_to(safe_sqrt(quadratic.power), space.spectrum_shape) + 0j
        parts.append((Convolution(transfer=root, space=space), jnp.ones((), quadratic.dtype)))
    variances = (
        jnp.broadcast_to(weight * belief.response_variance(operator), operator.response_shape)
        for operator, weight in parts
    )
    return sum(map(jnp.sum, variances), start=jnp.zeros((), belief.mean.dtype))


def _normaliser(prior: Quadratic) -> tuple[Scalar, Scalar, Int[Array, ""]]:
    """The logarithm of the integral of a Gaussian prior, its error, and what it lacks."""
    space, spectrum = prior.space, prior.spectrum()
    sides = [n if axis == space.channel_axis else 1 for axis, n in enumerate(space.shape)]
    channels = math.prod(sides)
    levels = jnp.broadcast_to(jnp.arange(1, channels + 1, dtype=spectrum.dtype).reshape(sides), space.shape)
    is_free = jnp.sum(levels * prior.apply(levels)) / jnp.sum(levels**2) < rounding(spectrum)
    # A free level is held by a Gaussian, whose density is then swapped for one of 1, whatever the canvas.
    hold = jax.lax.stop_gradient(space.average(spectrum))
    is_level = sum(np.abs(space.frequencies()[axis]) for axis in space.axes) == 0
    found = determinant(prior + Quadratic(space, power=jnp.where(is_free & is_level, hold, 0)))
    swap = jnp.where(is_free, channels * jnp.log(hold * space.size / channels / (2 * math.pi)), 0)
    log = (space.size * math.log(2 * math.pi) - found.log + swap) / 2
    lack = jnp.where(found.is_singular, Lack.ALL, jnp.where(is_free, Lack.LEVEL, Lack.NOTHING))
    log, error = (jnp.where(found.is_singular, 0, each) for each in (log, found.error / 2))
    return log, error, lack.astype(jnp.int32)


_INTEGRATE = Program(_integrate)
