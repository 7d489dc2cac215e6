"""A network as a way to tighten a bound: it proposes the target and the weights of the next quadratic.

A `Denoiser` sees only the image. The default's networks see the data too, and also weigh the likelihood.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbid.model.arguments import checked, require_shape
from jaxbid.model.factors import AbstractFactor, Beliefs, Share
from jaxbid.model.forward.likelihood import Likelihood, NoiseBound
from jaxbid.model.gaussians import Belief, Quadratic, Term
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength, fixed_or_inferred, started
from jaxbid.model.numbers import Number, leaf, require, traced
from jaxbid.model.priors.base import AbstractPrior, Density, Domain, FilterFunction
from jaxbid.operators.linear import AbstractOperator, Convolution, NamedFilters, stencil
from jaxbid.operators.space import Field, Power, Scalar, Space, Spectrum, centre_window

Mask = Float[Array, "*canvas"]

# A denoiser's std by default, over the mean size of the data's Laplacian: about 4 times their noise.
_STD = 4.0
# Its std during the blind search, over the step that counts as flat.
_SEARCH_STD = 10.0
# The size of the probe of its gain, over its std, and the width in pixels of the response that is kept.
_NUDGE, _LAGS = 0.1, 4.0
# The curvature is so many times the mean share that is removed, as flat areas lose more, and at least this.
_MARGIN, _LEAST = 1.15, 0.02
# The share of its last step that the image takes again.
_MOMENTUM = 0.7


class Estimates(NamedTuple):
    """What a network is shown of a fit.

    Attributes:
        seen: From 0, where nothing was observed, to 1.
        ceiling: Where the sensor saturates; far above all values if it does not.
        precision: That of the model's noise.
        psf: Its present mean, if it is unknown, and `support` where it may be other than 0.
    """

    observed: Field
    seen: Mask
    ceiling: Scalar
    precision: Strength
    image: Field
    blur: AbstractOperator
    psf: Float[Array, "*kernel"] | None
    support: Bool[Array, "*kernel"] | None


class Proposal(NamedTuple):
    """A learned bound.

    Attributes:
        trust: The weight of each observed pixel, if the network sees the data.
        power: The circulant curvature of the prior on the image, and `pull` that times its target.
        beliefs: What the network itself believes, of unknown fields and of any other quantities.
        memory: What it hands on to its next step.
        hold: In place of a circulant prior, the precision with which each sample is held to its belief.
    """

    trust: Mask | None
    power: Power | None
    pull: Spectrum | None
    beliefs: dict[str, Belief]
    memory: Any
    hold: Field | None = None

    def quadratic(self, space: Space, strength: Strength) -> Quadratic:
        """The prior's message to the image."""
        if self.hold is not None:
            identity, target = stencil([NamedFilters("identity")], space), self.beliefs["image"].mean
            term = Term(identity, (strength * self.hold)[None], target[None], "a learned prior")
            return Quadratic(space, terms=(term,))
        assert self.power is not None and self.pull is not None
        return Quadratic(space, strength * self.power, strength * self.pull)


class AbstractLearnedPrior(eqx.Module):
    """A prior that bounds itself and the likelihood together, by looking at the data and the estimates."""

    strength: Number = eqx.field(default=1.0, converter=leaf, kw_only=True)

    @abc.abstractmethod
    def first(self, estimates: Estimates) -> Proposal:
        """The bound before there is anything to look at but the data."""

    @abc.abstractmethod
    def next(self, estimates: Estimates, previous: Proposal) -> Proposal:
        """The bound that follows `previous`."""

    def factors(
        self, name: str, domain: Domain, earlier: Mapping[str, AbstractFactor], support: Any
    ) -> dict[str, AbstractFactor]:
        """It takes the place of each likelihood among a model's `earlier` factors."""
        return {
            other: LearnedFactor(self, each, support, path=name)
            for other, each in earlier.items()
            if isinstance(each, Likelihood)
        }


class LearnedFactor(AbstractFactor):
    """Stands in for a likelihood, and adds the prior. It has no energy, only its bounds."""

    prior: AbstractLearnedPrior
    likelihood: Likelihood
    support: Bool[Array, "*kernel"] | None

    part: ClassVar[str] = "prior"
    precision_field: ClassVar[str] = "strength"

    @property
    def fields(self) -> tuple[str, ...]:
        return self.likelihood.fields

    @property
    def precision(self) -> Gamma | Number:
        return self.likelihood.precision

    def tighten(self, beliefs: Beliefs, precision: Strength) -> Proposal:
        return self.prior.first(self._estimates(beliefs, precision))

    def retighten(self, beliefs: Beliefs, precision: Strength, bound: Proposal) -> Proposal:
        return self.prior.next(self._estimates(beliefs, precision), bound)

    def proposed(self, bound: Proposal) -> dict[str, Belief]:
        return bound.beliefs

    def message(self, field: str, beliefs: Beliefs, bound: Proposal, precision: Strength) -> Quadratic:
        space = self.likelihood.coupling.operator(field, beliefs).space
        if field != "image":
            target = bound.beliefs[field].mean
            return Quadratic(space, power=jnp.ones((), target.dtype), slope=-target)
        trust = self._seen if bound.trust is None else bound.trust * self._seen
        data = NoiseBound(trust, self.likelihood.observation.values)
        prior = bound.quadratic(space, self.prior.strength)
        return self.likelihood.message(field, beliefs, data, precision) + prior

    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        raise ValueError(
            "A network has no free energy, so give the noise a precision and fit it with record=False."
        )

    @property
    def _seen(self) -> Mask:
        data = self.likelihood.observation
        return jnp.broadcast_to(jnp.minimum(data.weight, 1), data.values.shape)

    def _estimates(self, beliefs: Beliefs, precision: Strength) -> Estimates:
        coupling, observed = self.likelihood.coupling, self.likelihood.observation.values
        ceiling, psf = self.likelihood.noise.ceiling, coupling.other("image", beliefs)
        return Estimates(
            observed=observed,
            seen=self._seen,
            ceiling=jnp.asarray(1e30 if ceiling is None else ceiling, observed.dtype),
            precision=precision,
            image=beliefs["image"].mean,
            blur=coupling.operator("image", beliefs),
            psf=psf and psf.mean,
            support=self.support,
        )


class TracedDenoiser(eqx.Module):
    """A denoiser on one canvas, with every number that it reads as a leaf, and the probe of its gain."""

    numbers: list[Any]
    probe: Field
    program: Callable[..., Array] = eqx.field(static=True)


@checked(function=TracedDenoiser)
class Denoiser(AbstractPrior):
    """Any denoiser as a prior: regularisation by denoising (Romano, Elad and Milanfar).

    The prior pulls the image with the force `strength * (image - function(image, std))`. Its energy is taken
    as half the product of that with the image, so the free energy is only an estimate.

    Args:
        function: A JAX function or an Equinox module, called as `function(image, std)`. The image includes
            the margin of an unknown boundary.
        strength: A number, or a `Gamma` to infer it, as by default.
        std: The noise that the function is asked to remove. By default it is measured in the observation.
    """

    function: FilterFunction | TracedDenoiser
    strength: Gamma | Number
    std: Number | None

    def __init__(
        self,
        function: Callable[..., Any],
        strength: Gamma | ArrayLike | None = None,
        *,
        std: ArrayLike | None = None,
    ) -> None:
        is_ready = isinstance(function, FilterFunction | TracedDenoiser)
        self.function = function if is_ready else FilterFunction(function)
        self.strength, self.std = fixed_or_inferred(Gamma() if strength is None else strength), leaf(std)

    def __check_init__(self) -> None:
        require("A Denoiser's strength", self.strength, 0)
        require("A Denoiser's std", self.std, 0)
        for name in ("strength", "std"):
            require_shape(f"A Denoiser's {name}", started(getattr(self, name)), ())

    def tighten(self, belief: Belief, domain: Domain) -> Proposal:
        """The force is exact at the mean. The curvature is the share of each frequency that is removed."""
        space, image, std = domain.space, belief.mean, self._std(domain)
        function = self.precompute(domain)
        clean = function.program(function.numbers, image, std)
        nudged = function.program(function.numbers, image + _NUDGE * std * function.probe, std)
        removed = function.probe - (nudged - clean) / (_NUDGE * std)
        # The probe is white, so its correlation with what was removed is the mean impulse response.
        response = space.invert(space.transform(removed) * jnp.conj(space.transform(function.probe)))
        share = space.transform(space.lag_window(_LAGS, image.dtype) * response).real / math.prod(
            space.shape[space.is_stack :]
        )
        power = jnp.clip(_MARGIN * share, _LEAST, 1)
        pull = power * space.transform(image) - space.transform(image - clean)
        return Proposal(None, power, pull, {}, (image, clean))

    def retighten(self, belief: Belief, domain: Domain, previous: Proposal) -> Proposal:
        """With a heavy ball, since an edge is held by far less than that curvature, and would creep."""
        bound, step = self.tighten(belief, domain), belief.mean - previous.memory[0]
        assert bound.pull is not None and bound.power is not None
        return bound._replace(pull=bound.pull + _MOMENTUM * bound.power * domain.space.transform(step))

    def message(self, bound: Proposal, strength: Strength, domain: Domain) -> Quadratic:
        return bound.quadratic(domain.space, strength)

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        bound, space = self.tighten(belief, domain), domain.space
        assert bound.power is not None
        image, clean = bound.memory
        removed = image - clean - jnp.mean(image - clean)
        # The first is the greater for any denoiser that shrinks, but a network need not.
        energy = jnp.maximum(jnp.mean((image - jnp.mean(image)) * removed), jnp.mean(removed**2))
        root = Convolution(transfer=jnp.sqrt(bound.power) + 0j, space=space)
        energy += jnp.mean(belief.response_variance(root)) + (1e-6 * domain.scale) ** 2
        return Statistics(jnp.asarray(share / 2, energy.dtype), energy / 2, space.size)

    def weights(self, bound: Proposal, strength: Strength) -> None:
        """A denoiser has none."""

    def as_density(self) -> Density:
        return Density(exists=False)

    def for_blind_search(self, floor: float) -> AbstractPrior:
        std = leaf(_SEARCH_STD * floor) if self.std is None else self.std
        return dataclasses.replace(self, strength=started(self.strength), std=std)

    def precompute(self, domain: Domain) -> TracedDenoiser:
        if isinstance(self.function, TracedDenoiser):
            return self.function
        function, space, dtype = self.function, domain.space, domain.scale.dtype

        def denoised(image: Field, std: Scalar) -> Field:
            result = function(image, std)
            if getattr(result, "shape", None) != image.shape:
                raise ValueError(
                    f"A Denoiser's function must return an array of the shape of its input, {image.shape}, "
                    f"but gave {getattr(result, 'shape', type(result).__name__)}."
                )
            return result.astype(dtype)

        numbers, program = traced(denoised, [space.shape, ()], dtype, "a Denoiser", domain.scale)
        spectrum = space.transform(jax.random.normal(jax.random.key(0), space.shape, dtype))
        probe = space.invert(spectrum / jnp.abs(spectrum))
        return TracedDenoiser(numbers, probe / jnp.sqrt(jnp.mean(probe**2)), program)

    def with_precomputed(self, precomputed: TracedDenoiser) -> "Denoiser":
        return eqx.tree_at(lambda each: each.function, self, precomputed)

    def _std(self, domain: Domain) -> Scalar:
        if self.std is not None:
            return jnp.asarray(self.std, domain.scale.dtype)
        if domain.observed is None:
            raise ValueError("A Denoiser on a PSF needs its std.")
        space = domain.space
        laplacian = stencil(
            [NamedFilters("laplacian")], dataclasses.replace(space, spacing=(1.0,) * len(space.shape))
        )
        detail = laplacian.apply(domain.observed)[0][centre_window(space.frame, space.shape)]
        return _STD * jnp.mean(jnp.abs(detail)) + 1e-3 * domain.scale


def steepness(space: Space, dtype: jnp.dtype) -> Power:
    """The squared gain of the gradient at each frequency."""
    frequencies = space.frequencies()
    first, *others = (jnp.asarray(frequencies[axis], dtype) for axis in space.axes)
    return sum((2 - 2 * jnp.cos(each) for each in others), start=2 - 2 * jnp.cos(first))
