"""A model, a method and an observation, precomputed out on one canvas as fields and factors."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbid.inference.families import Joint
from jaxbid.inference.hyperparameters import SharedField, StandIn, Values, first_values
from jaxbid.inference.method import Method
from jaxbid.inference.posterior import Posterior
from jaxbid.inference.solvers.linear import CG, AbstractSolver
from jaxbid.inference.solvers.projected import Parametric
from jaxbid.model.constraints import Projection, Support
from jaxbid.model.declaration import Model
from jaxbid.model.factors import AbstractFactor
from jaxbid.model.forward.base import AbstractCoupling, Exposure
from jaxbid.model.forward.likelihood import Likelihood, Observation, observe
from jaxbid.model.gaussians import Belief, Quadratic, Term
from jaxbid.model.hyperpriors import Gamma, hyperpriors
from jaxbid.model.numbers import Number, name_of_path, named_leaves, replace_leaves
from jaxbid.model.priors.base import Domain, PriorFactor, field_name, named_priors
from jaxbid.model.psf.unknown import PSF
from jaxbid.operators.linear import Convolution, NamedFilters, shifting, stencil, total
from jaxbid.operators.space import Field, Space, divided, padded_map, squared_modulus, without_channels


class Problem(eqx.Module):
    """All that stays the same from one sweep to the next.

    Attributes:
        observations: The data of each of the model's exposures.
        couplings: How the prediction of each depends on the unknown fields.
        guess: The first guess of the image, with its scale and the count of all observed pixels.
        psfs: That of each unknown PSF.
        support: Where an unknown PSF may be other than 0, if not everywhere in its array.
        precomputed: Under the name of its factor, what a prior has worked out from the canvas for all steps.
        start: An earlier posterior to go on from, if any.
        parameters: The first value of each `Gamma` that has no conjugate update.
        held: The value of each `Gamma` that was estimated before the sweeps, and that they keep.
        shared: For each field whose factors share its degrees of freedom, the term by which they do.
    """

    model: Model
    method: Method
    observations: tuple[Observation, ...]
    couplings: tuple[AbstractCoupling, ...]
    guess: Observation
    psfs: dict[str, Field]
    support: Support | None
    image_space: Space = eqx.field(static=True)
    precomputed: dict[str, Any] = eqx.field(default_factory=dict)
    start: Posterior | None = None
    parameters: Values = eqx.field(default_factory=dict)
    held: Values = eqx.field(default_factory=dict)
    shared: dict[str, SharedField] = eqx.field(default_factory=dict)

    @property
    def unknowns(self) -> tuple[str, ...]:
        return ("image", *map(field_name, self.model.hidden_fields), *self.model.unknown_psfs)

    def space(self, field: str) -> Space:
        if field not in self.psfs:
            return self.image_space
        return self.model.forward.psf_space(self.image_space, self.psfs[field].shape)

    def first_beliefs(self) -> dict[str, Belief]:
        """Points from which a fit starts. Hidden fields that copy no image start at 0."""
        image = self.guess.values
        image = jnp.full_like(image, jnp.mean(image)) if self.method.start == "flat" else image
        guesses = self.psfs | dict.fromkeys(("image", "latent"), image)
        return {
            field: Belief(guesses.get(field, jnp.zeros_like(guesses["image"]))) for field in self.unknowns
        }

    def restarted(self, bounds: Mapping[str, Any]) -> Field:
        """The first guess of the image again, with the last predictions where nothing was observed."""
        exposures = self.model.exposures
        if not _are_copies(exposures):
            return self.guess.values
        predictions = [bounds[each.factor].predicted for each in exposures]
        return copied(self.observations, predictions)

    def projection(self, field: str) -> Projection:
        if field in self.psfs:
            return Projection(self.model.unknown_psfs[field].constraints, self.support)
        return Projection(self.model.constraints if field == "image" else ())

    def solver(self, field: str) -> AbstractSolver | None:
        """The solver that was declared: by the method, or by a PSF that is confined to a form."""
        named, psf = self.method.update(field).solver, self.model.unknown_psfs.get(field)
        if psf is None or psf.form is None:
            return named
        if not isinstance(named, Parametric | None):
            raise ValueError(
                f"The {type(named).__name__} solver cannot keep a PSF to a form; name no solver."
            )
        return dataclasses.replace(named or Parametric(), form=psf.form)

    def factors(self) -> dict[str, AbstractFactor]:
        """The factor graph. Names start with the part of the model that declares the factor."""
        factors: dict[str, AbstractFactor] = {}
        parts = list(zip(self.model.exposures, self.observations, self.couplings, strict=True))
        for exposure, data, coupling in parts:
            views = {field: self.method.update(field).view for field in coupling.fields}
            source, side, noise = type(exposure.forward).__name__, self._psf_side(exposure), exposure.noise
            if exposure.forward.blurs:
                noise = eqx.tree_at(
                    lambda each: each.precision, noise, padded_map(noise.precision, self.image_space)
                )
            likelihood = Likelihood(noise, data, coupling, views, side, source, path=exposure.factor)
            # Under an unknown PSF the noise also stands for that PSF's errors.
            is_free = bool(self.psfs) or isinstance(self.method.image.family, Joint)
            factors[exposure.factor] = likelihood if is_free else likelihood.with_limit(self.first_beliefs())
        domain = Domain(self.image_space, self.guess.scale, self.guess.count, self.guess.values)
        for name, prior in named_priors("image", self.model.image).items():
            factors |= prior.factors(name, domain, factors, self.support)
        counts = {exposure.field: data.count for exposure, data, _ in parts}
        for field, psf in self.model.unknown_psfs.items():
            for name, prior in named_priors(field, psf.prior).items():
                start = self.psfs[field]
                domain = Domain(self.space(field), jnp.max(jnp.abs(start)), counts[field], start=start)
                path = f"{self.psf_paths[field]}.prior{name.removeprefix(field)}"
                factors[name] = PriorFactor.of(prior, domain, (field,), path)
        priors = {name: each for name, each in factors.items() if isinstance(each, PriorFactor)}
        fields = [field for each in priors.values() for field in each.fields]
        for name, each in priors.items():
            prior = (
                each.prior.with_precomputed(self.precomputed[name])
                if name in self.precomputed
                else each.prior
            )
            share = sum(1 / fields.count(field) for field in each.fields)
            factors[name] = dataclasses.replace(each, prior=prior, even_share=share)
        return {name: factor.given(self.held) for name, factor in factors.items()}

    @property
    def psf_paths(self) -> dict[str, str]:
        """Where the declaration of each unknown PSF lies within the model."""
        parts = jax.tree.leaves_with_path(self.model.psf, is_leaf=lambda part: isinstance(part, PSF))
        paths = (name_of_path(path, "psf") for path, part in parts if isinstance(part, PSF))
        return dict(zip(self.model.unknown_psfs, paths, strict=True))

    def annealed(self, iteration: Int[Array, ""] | int) -> "Problem":
        """The problem as it stands in one sweep."""
        if not self.method.anneal:
            return self
        tree = {"method": self.method} | {
            name: getattr(self.model, name) for name in ("image", "psf", "noise")
        }
        leaves = named_leaves(tree)
        values = {
            name: leaves.get(name, 1) * jnp.asarray(factors)[jnp.minimum(iteration, len(factors) - 1)]
            for name, factors in self.method.anneal.items()
        }
        tree = replace_leaves(tree, values)
        parts = (tree["image"], tree["psf"], tree["noise"])
        model = jax.tree.unflatten(jax.tree.structure(self.model), jax.tree.leaves(parts))
        return dataclasses.replace(self, model=model, method=tree["method"])

    def _psf_side(self, exposure: Exposure) -> Float[Array, ""]:
        """The side of a cube with the volume of the PSF's support."""
        frame = without_channels(self.image_space.frame, self.image_space.channel_axis)
        volume = math.prod(exposure.forward.support(frame)) if self.support is None else jnp.sum(self.support)
        return jnp.asarray(volume, self.guess.values.dtype) ** (1 / len(frame))


def lay_out(
    model: Model,
    method: Method,
    observed: Number,
    weight: Number | None,
    space: Space,
    psfs: Mapping[str, Field],
    support: Support | None = None,
) -> Problem:
    """The problem of an image in `space`, from first guesses of the unknown PSFs."""
    exposures, dtype = model.exposures, observed.dtype
    psfs = {
        name: Projection(psf.constraints, support)(psfs[name]) for name, psf in model.unknown_psfs.items()
    }
    observations, couplings = [], []
    for each, values, weights in zip(exposures, *map(model.forward.split, (observed, weight)), strict=True):
        shift = None if each.shift is None else shifting(jnp.asarray(each.shift), space)
        psf = psfs[each.field].shape if each.field in psfs else None
        couplings.append(each.forward.coupling(space, dtype, shift, each.field, psf))
        channel_axis = space.channel_axis if each.forward.blurs else None
        observations.append(observe(values, weights, couplings[-1].shape, channel_axis))
    guess = first_image(observations, None if _are_copies(exposures) else couplings, psfs)
    if hyperpriors(model) and _are_copies(exposures) and not psfs:
        guess = _rescaled(guess, observations, couplings)
    problem = Problem(model, method, tuple(observations), tuple(couplings), guess, psfs, support, space)
    return with_hyperparameters(dataclasses.replace(problem, precomputed=_precomputed(problem)))


def with_hyperparameters(problem: Problem) -> Problem:
    """The problem with the first values of its parameters, and the terms that couple its precisions."""
    factors, beliefs = problem.factors(), problem.first_beliefs()
    values = {name: first_values(factor, beliefs) for name, factor in factors.items()}
    factors = {name: factor.given(values[name]) for name, factor in factors.items()}
    shared = {field: each for field in problem.unknowns if (each := _shared(problem, factors, field))}
    parameters = {name: value for each in values.values() for name, value in each.items()}
    return dataclasses.replace(problem, parameters=parameters, shared=shared)


def _precomputed(problem: Problem) -> dict[str, Any]:
    """What the priors can compute once for all sweeps, unless their filters are annealed."""
    if any(".filters.parameters" in name for name in problem.method.anneal):
        return {}
    return {
        name: precomputed
        for name, each in problem.factors().items()
        if isinstance(each, PriorFactor) and (precomputed := each.prior.precompute(each.domain)) is not None
    }


def _shared(problem: Problem, factors: Mapping[str, AbstractFactor], field: str) -> SharedField | None:
    """The term that couples the precisions of a field's factors, unless none is needed."""
    factors = {name: each for name, each in factors.items() if field in each.fields}
    priors = {name: each for name, each in factors.items() if isinstance(each, PriorFactor)}
    likelihoods = {name: each for name, each in factors.items() if isinstance(each, Likelihood)}
    family, beliefs = problem.method.update(field).family, problem.first_beliefs()
    is_inferred = any(isinstance(each.precision, Gamma) for each in factors.values())
    is_plain = field == "image" and bool(priors) and len(priors) + len(likelihoods) == len(factors)
    needs_volume = is_plain and is_inferred and family.needs_volume
    if not (needs_volume or (len(priors) > 1 and (is_inferred or problem.method.record))):
        return None
    space = problem.space(field)
    return SharedField(
        {name: StandIn.of_prior(each, field, beliefs) for name, each in priors.items()},
        {
            name: StandIn.of_likelihood(each, field, beliefs)
            for name, each in likelihoods.items()
            if needs_volume
        },
        jnp.minimum(problem.guess.count / space.size, 1),
        space,
    )


def _are_copies(exposures: tuple[Exposure, ...]) -> bool:
    """Whether each observation is a blurred copy of the image, in its place."""
    return all(each.forward.blurs and each.shift is None for each in exposures)


# The weight of the squared gradient, against the data's mean curvature. More gives a softer, calmer start.
_SMOOTHNESS = 0.1
_START_STEPS = 20
# A PSF is a blur if its gain is within this factor of 1 at frequency 0, and nowhere greater.
_GAIN = 1.1
# The damping of the Wiener estimate under any other, as a share of the greatest squared gain.
_DAMPING = 0.01


def first_image(
    observations: Sequence[Observation],
    couplings: Sequence[AbstractCoupling] | None,
    psfs: Mapping[str, Field],
) -> Observation:
    """The mean of the observations; or, given their `couplings`, a smooth image that explains them."""
    if couplings is None:
        values = copied(observations, [data.values for data in observations])
        scale = jnp.mean(jnp.stack([data.scale for data in observations]))
    else:
        values = _explaining(observations, couplings, {name: Belief(psf) for name, psf in psfs.items()})
        scale = observe(values, None, values.shape).scale
    count = jnp.sum(jnp.stack([data.count for data in observations]))
    return Observation(values, jnp.ones((), values.dtype), count, scale)


def _rescaled(
    guess: Observation, observations: Sequence[Observation], couplings: Sequence[AbstractCoupling]
) -> Observation:
    """A Wiener estimate in place of a copy of the data, if the PSF is no blur: a wavelet, or of another sum.

    A copy would then leave so large a residual that the first sweep takes everything for noise.
    """
    blurs = [coupling.operator("image", {}) for coupling in couplings]
    if not all(isinstance(blur, Convolution) for blur in blurs):
        return guess
    transfers, space = [blur.transfer for blur in blurs if isinstance(blur, Convolution)], blurs[0].space
    power = total([squared_modulus(each) for each in transfers]) / len(blurs)
    pull = total(
        [
            jnp.conj(each) * space.transform(data.values)
            for each, data in zip(transfers, observations, strict=True)
        ]
    )
    wiener = space.invert(
        divided(pull / len(blurs), power + _DAMPING * jnp.max(power) + jnp.finfo(power.dtype).tiny)
    )
    is_blur = (jnp.max(power) < _GAIN**2) & (power.ravel()[0] > _GAIN**-2)
    other = Observation(wiener, guess.weight, guess.count, observe(wiener, None, wiener.shape).scale)
    return jax.tree.map(lambda copy, estimate: jnp.where(is_blur, copy, estimate), guess, other)


def copied(observations: Sequence[Observation], fillings: Sequence[Field]) -> Field:
    """The mean of the observations that saw each pixel, or where none did, of the `fillings`."""
    seen = sum((data.weight > 0).astype(data.values.dtype) for data in observations)
    total = sum(jnp.where(data.weight > 0, data.values, 0) for data in observations)
    return jnp.where(seen > 0, total / jnp.maximum(seen, 1), sum(fillings) / len(fillings))


def _explaining(
    observations: Sequence[Observation], couplings: Sequence[AbstractCoupling], psfs: Mapping[str, Belief]
) -> Field:
    terms = tuple(
        Term(coupling.operator("image", psfs), data.weight[None], data.values[None])
        for data, coupling in zip(observations, couplings, strict=True)
    )
    space = terms[0].operator.space
    misfit = Quadratic(space, terms=terms)
    gradient = stencil([NamedFilters("gradient")], replace(space, spacing=(1.0,) * len(space.shape)))
    roughness = Quadratic.of_filters(gradient, _SMOOTHNESS * space.average(misfit.spectrum()), "the start")
    return CG(_START_STEPS, tolerance=1e-3).solve(
        misfit + roughness, jnp.zeros(space.shape, misfit.dtype), Projection(()), None
    )[0]
