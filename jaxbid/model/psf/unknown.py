"""The declaration of a PSF that is to be estimated, and two priors for one: `NearStart` and `Trail`."""

from collections.abc import Iterable
from dataclasses import KW_ONLY
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbid.model.arguments import checked
from jaxbid.model.constraints import Constraint, as_constraints
from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Statistics, Strength, hyperpriors, started
from jaxbid.model.numbers import Number, leaf, require
from jaxbid.model.priors.base import AbstractPrior, Domain, as_tuple, checked_priors, fields_of
from jaxbid.model.psf.forms import AbstractForm, GaussianPSF
from jaxbid.operators.space import (
    EXACT,
    Field,
    Power,
    Scalar,
    Shape,
    centroid,
    offsets_from_origin,
    pad_centred,
)


@checked("prior", "constraints")
class PSF(eqx.Module):
    """An unknown PSF, in convolution orientation, with its origin at `shape // 2`.

    Args:
        size: The side of its support, or one per axis. `None` takes that of `start`, or else of the image.
        prior: No prior, one or several. With an array for `start` and a plain method, `None` stands for
            `NearStart()`, and `()` for no prior.
        start: The first guess: an array, which may be smaller than the support, or a form such as
            `GaussianPSF(2.0)`. By default a small blob.
        form: Confine the PSF to a formula, and fit its parameters from those given. A parameter that is a
            `Gamma` starts at its mean, and has that hyperprior.
        constraints: Applied in order. `"simplex"` is the nearest PSF that is not negative and sums to 1;
            the other names are `"nonnegative"`, `"unit-sum"`, `"unit-norm"`, `"symmetric"` and
            `"zero-crossing"`, which cuts the PSF where it first falls to 0. A `Box`, or a JAX function that
            gives the nearest allowed PSF, may stand among them. `None` leaves the PSF free.
    """

    size: int | Shape | None = eqx.field(static=True)
    prior: AbstractPrior | tuple[AbstractPrior, ...] | None
    start: Number | AbstractForm | None
    form: AbstractForm | None
    constraints: tuple[Constraint, ...] = eqx.field(static=True)

    def __init__(
        self,
        size: int | Iterable[int] | None = None,
        prior: AbstractPrior | Iterable[AbstractPrior] | None = None,
        *,
        start: ArrayLike | AbstractForm | None = None,
        form: AbstractForm | None = None,
        constraints: Constraint | Iterable[Constraint] | None = "simplex",
    ) -> None:
        sides = None if size is None else np.asarray(size)
        if sides is not None and (np.any(sides < 1) or np.any(sides % 1 != 0)):
            raise ValueError(f"A PSF's size must be a whole number from 1 up, but is {size}.")
        self.size = None if sides is None else tuple(map(int, sides)) if sides.ndim else int(sides)
        self.prior = checked_priors(prior, "PSF", "prior", AbstractPrior)
        if any(map(fields_of, as_tuple(self.prior))):
            raise ValueError("A prior on a PSF acts on that PSF, so it takes no fields.")
        if hyperpriors(start):
            raise ValueError(
                "A PSF's start takes no Gamma; to infer a formula's parameters, pass it as form."
            )
        self.start = start if isinstance(start, AbstractForm) else leaf(start)
        self.form = form
        self.constraints = as_constraints(constraints)

    def shape(self, frame: Shape) -> Shape:
        """The support, for an image of the shape `frame`."""
        if self.size is None:
            return frame if self.start is None or isinstance(self.start, AbstractForm) else self.start.shape
        return (self.size,) * len(frame) if isinstance(self.size, int) else self.size

    def first_guess(self, frame: Shape, dtype: np.dtype) -> Number:
        """Where a fit starts, on the whole support."""
        shape = self.shape(frame)
        start = started(self.form) or (GaussianPSF(0.75) if self.start is None else self.start)
        if isinstance(start, AbstractForm):
            return start.render(shape).astype(dtype)
        if start.ndim != len(shape) or any(k > n for k, n in zip(start.shape, shape, strict=True)):
            raise ValueError(f"The PSF's start, of shape {start.shape}, does not fit its support, {shape}.")
        return pad_centred(start, shape)


@checked()
class NearStart(AbstractPrior):
    """The belief that a PSF is close to its `start`, most of all where that is dark.

    No prior on the image has a real scene's spectrum. A free PSF takes up the difference, and ends worse than
    a good guess. That pull grows with the number of observed pixels, and so does this energy.

    Args:
        strength: The precision of the brightest sample, for each observed pixel. Less frees the PSF.
        sparsity: The weight of a logarithm, which clears a faint skirt, relative to the rest.
    """

    strength: Number = eqx.field(default=45.0, converter=leaf)
    _: KW_ONLY
    sparsity: Number = eqx.field(default=0.0035, converter=leaf)

    def __check_init__(self) -> None:
        require("NearStart's strength", self.strength, 0, allow_low=True)
        require("NearStart's sparsity", self.sparsity, 0, allow_low=True)

    def tighten(self, belief: Belief, domain: Domain) -> Field:
        """The slope of the logarithm."""
        return self._height(domain) / (jnp.maximum(belief.mean, 0) + _DARK * domain.scale)

    def message(self, bound: Field, strength: Strength, domain: Domain) -> Quadratic:
        weight = strength * domain.observations
        squares = domain.quadratic("identity", weight * self._precisions(domain), self._start(domain))
        return squares + Quadratic(domain.space, slope=weight * bound)

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        squares = self._precisions(domain) * domain.squares("identity", belief, self._start(domain))
        logs = jnp.log1p(jnp.maximum(belief.mean, 0) / (_DARK * domain.scale))
        energy = jnp.sum(squares) / 2 + self._height(domain) * jnp.sum(logs)
        return Statistics(jnp.zeros_like(energy), energy, domain.observations)

    def _start(self, domain: Domain) -> Field:
        if domain.start is None:
            raise ValueError("NearStart is a prior for a PSF, and cannot be put on the image.")
        return domain.start

    def _height(self, domain: Domain) -> Scalar:
        return self.sparsity * jnp.sum(self._start(domain) ** 2)

    def _precisions(self, domain: Domain) -> Field:
        """Each sample's variance follows the light around it."""
        light = jnp.maximum(domain.space.smooth(self._start(domain), _AROUND), 0)
        return 1 / (light / jnp.max(light) + _DARK)


# For NearStart: the share of the peak below which a sample is dark, and the radius of its neighbourhood.
_DARK, _AROUND = 0.1, 0.7
# The sum of squares of a typical shake, at which `sparsity` and `offsets` hold as they are given.
_TYPICAL = 0.04
# The root mean square radius at which `ridge` holds as it is given, and the limits of a radius against it.
_RADIUS, _SHORTEST, _LONGEST = 4.0, 0.7, 2.0
# What is fainter than this share of the peak counts as haze.
_HAZE = 0.05


class _TrailBound(NamedTuple):
    slope: Field
    ridge: Scalar


@checked()
class Trail(AbstractPrior):
    """A thin, connected trail of light on a black ground.

    A ridge spreads the light out, and keeps the PSF from collapsing to a point. A logarithm, bounded by its
    tangent, clears the ground. The tangent is taken on blurred copies of the PSF, which spares faint
    samples that lie near others, so the energy is not exactly descended. Like the likelihood, the whole
    energy grows with the number of observed pixels. The defaults suit the first stage of `hsg`.

    Args:
        strength: A factor on all of the following.
        ridge: The weight of `h² / 2`.
        smoothness: The weight of half the squared gradient.
        sparsity: For each blurred copy, the weight of `log(h + offset)`.
        offsets: For each copy, the value below which samples cost alike.
        widths: For each copy, the standard deviation of its blur.
        adaptation: Long trails are faint, so `sparsity` and `offsets` follow `sum(h²)` to this power.
        stretch: A long trail needs a steeper ridge to keep its faint parts, while around a short one that
            raises a haze. So the ridge follows the trail's radius to this power, within limits.
    """

    strength: Number = eqx.field(default=1.0, converter=leaf)
    _: KW_ONLY
    ridge: Number = eqx.field(default=4.0, converter=leaf)
    smoothness: Number = eqx.field(default=0.2, converter=leaf)
    sparsity: Number = eqx.field(default=(1.8e-5, 1.8e-5), converter=leaf)
    offsets: Number = eqx.field(default=(7e-4, 3e-4), converter=leaf)
    widths: Number = eqx.field(default=(0.75, 1.5), converter=leaf)
    adaptation: Number = eqx.field(default=0.4, converter=leaf)
    stretch: Number = eqx.field(default=0.0, converter=leaf)

    def tighten(self, belief: Belief, domain: Domain) -> _TrailBound:
        sparsity, offsets = self._adapted(belief.mean)
        slope = jnp.sum(sparsity / (self._blurred(belief.mean) + offsets), axis=0)
        return _TrailBound(slope, self._stretched(belief.mean))

    def message(self, bound: _TrailBound, strength: Strength, domain: Domain) -> Quadratic:
        weight, power = strength * domain.observations, self._power(bound.ridge, domain)
        return Quadratic(domain.space, power=weight * power, slope=weight * bound.slope)

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        (sparsity, offsets), psf = self._adapted(belief.mean), belief.mean
        squares = Quadratic(domain.space, power=self._power(self._stretched(psf), domain)).apply(psf) * psf
        energy = jnp.sum(sparsity * jnp.log1p(self._blurred(psf) / offsets)) + jnp.sum(squares) / 2
        return Statistics(jnp.zeros_like(energy), energy, domain.observations)

    def _power(self, ridge: Scalar, domain: Domain) -> Power:
        axes = [jnp.asarray(2 - 2 * np.cos(axis), domain.scale.dtype) for axis in domain.space.frequencies()]
        return ridge + self.smoothness * sum(axes)

    def _stretched(self, psf: Field) -> Scalar:
        """The ridge. The radius leaves out any haze, which would otherwise feed itself."""
        trail = jnp.maximum(psf - _HAZE * jnp.max(psf), 0)
        axes = zip(offsets_from_origin(psf.shape, psf.dtype), centroid(trail), strict=True)
        squared = jnp.sum(trail * sum((axis - middle) ** 2 for axis, middle in axes)) / jnp.sum(trail)
        return self.ridge * jnp.clip(squared / _RADIUS**2, _SHORTEST**2, _LONGEST**2) ** (self.stretch / 2)

    def _adapted(self, psf: Field) -> tuple[Float[Array, "copies *#field"], Float[Array, "copies *#field"]]:
        factor, shape = (jnp.sum(psf**2) / _TYPICAL) ** self.adaptation, (-1, *[1] * psf.ndim)
        return factor * self.sparsity.reshape(shape), factor * self.offsets.reshape(shape)

    def _blurred(self, psf: Field) -> Float[Array, "copies *field"]:
        copies = jnp.broadcast_to(jnp.maximum(psf, 0), (len(self.widths), *psf.shape))
        for size in psf.shape:
            distances = np.subtract.outer(np.arange(size), np.arange(size)).astype(psf.dtype)
            blur = jnp.exp(-0.5 * (distances / self.widths[:, None, None]) ** 2)
            blur /= blur[:, size // 2].sum(-1)[:, None, None]
            # Each pass moves its axis to the end, so that all the passes restore the order.
            copies = jnp.einsum("ci...,cij->c...j", copies, blur, precision=EXACT)
        return copies
