"""The probability of an observation under a model, by which models are ranked.

The image is integrated out under the Gaussian that the fitted bounds give. Its log-determinant comes from an
FFT, a Cholesky factorisation or random probes.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from jaxbid.inference.driver import finish
from jaxbid.inference.families import Point
from jaxbid.inference.fitting import Inputs, prepare, whole_problem
from jaxbid.inference.method import Method, Update, default_method
from jaxbid.inference.posterior import Status
from jaxbid.inference.solvers.linear import CG
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.arguments import checked
from jaxbid.model.constraints import Projection
from jaxbid.model.declaration import Latent, Model
from jaxbid.model.factors import AbstractFactor
from jaxbid.model.forward.likelihood import Exact, Likelihood
from jaxbid.model.gaussians import Belief, Quadratic, safe_sqrt
from jaxbid.model.hyperpriors import Gamma, Strength, is_gamma
from jaxbid.model.noise import GaussianNoise
from jaxbid.model.numbers import Number, validating
from jaxbid.model.penalties import Square
from jaxbid.model.priors.base import Density, PriorFactor, as_tuple
from jaxbid.model.summaries import is_known
from jaxbid.operators.linear import Convolution
from jaxbid.operators.space import Field, Power, Scalar, Shape
from jaxbid.runtime.programs import Program


class Omitted(enum.IntEnum):
    """What is missing from the normalising constant of the image's prior."""

    NOTHING = 0
    # The prior leaves the mean level free, and a flat density of 1 stands in.
    LEVEL = 1
    ALL = 2


class Basis(eqx.Module):
    """Everything on which the omitted normalising constants can depend.

    Attributes:
        observed: The observation, with NaN where it is masked.
        prior: The image's priors, as far as their normalising constant is unknown.
        noise: The penalty of each noise that is not Gaussian.
    """

    omitted: Int[Array, ""]
    observed: Number
    prior: Any
    noise: tuple[Any, ...]
    canvas: Shape = eqx.field(static=True)


@validating
class Evidence(eqx.Module):
    """The logarithm of the probability density of an observation under a model, from `evidence`.

    `a - b` is the logarithm of the Bayes factor, and `a > b` and `max` rank models. They raise a `ValueError`
    that says why if the two cannot be compared, as `float(a)` does if it is not normalised.

    Attributes:
        value: The logarithm, with any unknown constant left out. JAX can transform it.
        error: Its standard error, which is 0 unless it was estimated from random probes.
        is_bound: Whether it is a variational lower bound, since the model is not Gaussian.
    """

    value: Scalar
    error: Scalar
    is_bound: bool = eqx.field(static=True)
    _basis: Basis

    @property
    def is_normalised(self) -> bool:
        """Whether no constant is left out."""
        return self._missing() is None

    def __float__(self) -> float:
        if (missing := self._missing()) is not None:
            raise ValueError(
                f"This evidence is not normalised, since {missing}. Subtract another one from it, or read "
                "its value."
            )
        return float(self.value)

    def __sub__(self, other: Any) -> Scalar:
        if not isinstance(other, Evidence):
            return NotImplemented
        if (reason := _difference(self._basis, other._basis)) is not None:
            raise ValueError(f"These two evidences cannot be compared: {reason}.")
        return self.value - other.value

    def __gt__(self, other: Any) -> Any:
        return self - other > 0

    def __ge__(self, other: Any) -> Any:
        return self - other >= 0

    def __repr__(self) -> str:
        if not is_known(self.value):
            return f"Evidence({self.value})"
        value, error = (np.array2string(np.asarray(each), precision=2) for each in (self.value, self.error))
        words = f"{'at least ' * self.is_bound}{value}{f' ± {error}' * bool(np.any(self.error))}"
        missing = self._missing()
        return f"Evidence({words})" if missing is None else f"Evidence({words}, up to a constant: {missing})"

    def _missing(self) -> str | None:
        omitted = np.max(np.asarray(self._basis.omitted))
        if omitted == Omitted.ALL:
            return "the prior's normalising constant is unknown or infinite"
        if omitted == Omitted.LEVEL:
            return "the prior leaves the mean level free"
        return "the noise's normalising constant is unknown" if self._basis.noise else None


def _difference(first: Basis, second: Basis) -> str | None:
    """Why their missing constants do not cancel."""
    if not _same(first.observed, second.observed):
        return "they are of different observations or masks"
    if not _same(first.noise, second.noise):
        return "a noise that is not Gaussian has an unknown constant, so both need the same penalty"
    omissions = {Omitted(int(each)) for basis in (first, second) for each in np.ravel(basis.omitted)}
    if Omitted.ALL in omissions and (len(omissions) > 1 or not _same(first.prior, second.prior)):
        return (
            "a prior has an unknown or infinite normalising constant, which cancels only against the same "
            "prior at the same strength. Only that of a single power of s may differ"
        )
    if Omitted.ALL in omissions and first.canvas != second.canvas:
        return (
            f"their prior's unknown constant depends on the canvas, which is {first.canvas} in one and "
            f"{second.canvas} in the other. Pad the PSFs with zeros to one shape"
        )
    if len(omissions) > 1:
        return (
            "one prior leaves the mean level free, and the other does not. Add a weak Gaussian prior on "
            '"identity" to the first'
        )
    return None


def _same(first: Any, second: Any) -> bool:
    """Whether two pytrees are equal to the precision of float32."""
    (ones, structure), (others, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return structure == other and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
        for a, b in zip(ones, others, strict=True)
    )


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
    value, error, omitted, strengths = _INTEGRATE(inputs)
    model, _, observed, weight = inputs
    seen = observed if weight is None else jnp.where(weight > 0, observed, jnp.nan)
    noise = tuple(
        each.noise.penalty for each in model.exposures if not isinstance(each.noise.penalty, Square)
    )
    priors = as_tuple(model.image)
    unknown = dataclasses.replace(priors[0], strength=1.0) if _is_one_power(model) else (priors, strengths)
    basis = Basis(omitted, seen, unknown, noise, model.space(observed.shape).canvas)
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
        "a Denoiser, smoothing, variance_share or per_observation gives no probability density": not all(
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
    """Whether the model's priors are all Gaussian."""
    return not model.hidden_fields and all(each.is_gaussian for each in _densities(model))


def _is_one_power(model: Model) -> bool:
    """Whether its one prior is not Gaussian, but has a constant that is a known power of its strength."""
    density, *others = _densities(model)
    return density.scales_with_strength and not (others or model.hidden_fields or density.is_gaussian)


def _integrate(inputs: Inputs) -> tuple[Scalar, Scalar, Int[Array, ""], list[Strength]]:
    """The log evidence, its error, what it omits, and the fitted strengths on which that may depend."""
    problem, model = whole_problem(inputs), inputs.model
    if inferred := problem.parameters | problem.held:
        raise ValueError(
            f"This model has no evidence: {min(inferred)} is inferred, and its prior's constant with "
            "it. Fit it, and give the number from posterior.parameters."
        )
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
    slope, posterior = quadratic.gradient(image.mean), _determinant(quadratic)
    step = -_solved(quadratic, slope)
    cost += jnp.sum(step * (slope + quadratic.apply(step) / 2))
    cost += (posterior.log - image.mean.size * math.log(2 * math.pi)) / 2
    error, omitted = posterior.error / 2, jnp.int32(Omitted.ALL)
    if is_gaussian:
        first, *others = (engine.message(state, name, "image") for name in priors)
        prior = sum(others, start=first)
        normaliser, prior_error, omitted = _normaliser(prior)
        cost += jnp.sum(image.mean * prior.apply(image.mean)) / 2 + normaliser
        error = jnp.hypot(error, prior_error)
    is_hidden = len(priors) == 1 and _densities(model)[0].infers_map
    strengths = [] if is_hidden else [engine.precision(state, name) for name in priors]
    return (
        jnp.where(run.status == Status.DIVERGED, jnp.nan, -cost),
        jax.lax.stop_gradient(error),
        omitted,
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
    return jax.tree.map(lambda part: Gamma() if is_gamma(part) else part, factor, is_leaf=is_gamma)


def _trace(quadratic: Quadratic, belief: Belief) -> Scalar:
    """The trace of the curvature times the covariance."""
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
    """The logarithm of the integral of a Gaussian prior, its error, and what it omits."""
    space, spectrum = prior.space, prior.spectrum()
    sides = [n if axis == space.channel_axis else 1 for axis, n in enumerate(space.shape)]
    channels = math.prod(sides)
    levels = jnp.broadcast_to(jnp.arange(1, channels + 1, dtype=spectrum.dtype).reshape(sides), space.shape)
    is_free = jnp.sum(levels * prior.apply(levels)) / jnp.sum(levels**2) < _rounding(spectrum)
    # A free level is held by a Gaussian, whose density is then swapped for one of 1, whatever the canvas.
    hold = jax.lax.stop_gradient(space.average(spectrum))
    is_level = sum(np.abs(space.frequencies()[axis]) for axis in space.axes) == 0
    found = _determinant(prior + Quadratic(space, power=jnp.where(is_free & is_level, hold, 0)))
    swap = jnp.where(is_free, channels * jnp.log(hold * space.size / channels / (2 * math.pi)), 0)
    log = (space.size * math.log(2 * math.pi) - found.log + swap) / 2
    omitted = jnp.where(found.is_singular, Omitted.ALL, jnp.where(is_free, Omitted.LEVEL, Omitted.NOTHING))
    log, error = (jnp.where(found.is_singular, 0, each) for each in (log, found.error / 2))
    return log, error, omitted.astype(jnp.int32)


_INTEGRATE = Program(_integrate)


# A field of more samples is probed, which then takes less time than factorising.
_LARGEST_DENSE = 48**2
_PROBES, _STEPS = 16, 160


class _Determinant(NamedTuple):
    """Its logarithm, the standard error of that, and whether the matrix is singular to within rounding."""

    log: Scalar
    error: Scalar
    is_singular: Bool[Array, ""]


def _determinant(quadratic: Quadratic) -> _Determinant:
    """The determinant of the nearest circulant matrix, times that of what is left once it is divided out."""
    space, spectrum = quadratic.space, quadratic.spectrum()
    log, exact = space.size * space.average(jnp.log(spectrum)), jnp.zeros((), spectrum.dtype)
    is_singular = jnp.min(spectrum) < _rounding(spectrum)
    if not quadratic.terms:
        return _Determinant(log, exact, is_singular)
    rest, error, least = (_factorised if space.size <= _LARGEST_DENSE else _probed)(quadratic, spectrum)
    return _Determinant(log + rest, error, is_singular | ~(least > jnp.finfo(log.dtype).eps ** 0.5))


def _rounding(spectrum: Power) -> Scalar:
    """An eigenvalue below this may be the square of a gain that is 0 but for rounding."""
    return (8 * jnp.finfo(spectrum.dtype).eps) ** 2 * jnp.max(spectrum)


def _solved(quadratic: Quadratic, force: Field) -> Field:
    """Q⁻¹ force, with no derivative."""
    pushed = quadratic.pushed(force).frozen()
    return CG(1000).solve(pushed, jnp.zeros_like(force), Projection(()), None)[0]


def _whitened(quadratic: Quadratic, spectrum: Power) -> Callable[[Field], Field]:
    return lambda field: _filtered(
        quadratic, spectrum**-0.5, quadratic.apply(_filtered(quadratic, spectrum**-0.5, field))
    )


def _filtered(quadratic: Quadratic, gains: Power, field: Field) -> Field:
    return quadratic.space.invert(gains * quadratic.space.transform(field))


def _factorised(quadratic: Quadratic, spectrum: Power) -> tuple[Scalar, Scalar, Scalar]:
    """The log-determinant of the whitened matrix, its error, and its least pivot."""
    identity = jnp.eye(quadratic.space.size, dtype=spectrum.dtype)
    matrix = jax.lax.map(_whitened(quadratic, spectrum), identity.reshape(-1, *quadratic.space.shape))
    pivots = jnp.diagonal(jnp.linalg.cholesky(matrix.reshape(identity.shape))) ** 2
    return jnp.sum(jnp.log(pivots)), jnp.zeros((), pivots.dtype), jnp.min(pivots)


@jax.custom_jvp
def _probed(quadratic: Quadratic, spectrum: Power) -> tuple[Scalar, Scalar, Scalar]:
    """The same by stochastic Lanczos quadrature (Ubaru, Chen and Saad), with the least eigenvalue seen."""
    whitened = _whitened(quadratic, spectrum)

    def estimate(key: Array) -> tuple[Scalar, Scalar, Scalar]:
        diagonal, beside = _lanczos(whitened, _signs(quadratic, key))
        log, least = _quadrature(diagonal, beside)
        return log, _quadrature(diagonal[: _STEPS // 2], beside[: _STEPS // 2])[0], least

    logs, earlier, least = jax.lax.map(estimate, _keys())
    # What the later half of the steps changed stands for what further ones would.
    error = jnp.std(logs, ddof=1) / _PROBES**0.5 + jnp.abs(jnp.mean(logs - earlier))
    return quadratic.space.size * jnp.mean(logs), quadratic.space.size * error, jnp.min(least)


@_probed.defjvp
def _probed_slope(primals: tuple[Quadratic, Power], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The trace of B⁻¹ dB by the same probes, since Lanczos's recurrence has no stable derivative."""
    quadratic, spectrum = primals
    root = jnp.sqrt(spectrum)

    def pair(key: Array) -> tuple[Field, Field]:
        signs = _signs(quadratic, key)
        return signs, _filtered(quadratic, root, _solved(quadratic, _filtered(quadratic, root, signs)))

    signs, answers = jax.lax.map(pair, _keys())

    def trace(quadratic: Quadratic, spectrum: Power) -> Scalar:
        return jnp.sum(answers * jax.lax.map(_whitened(quadratic, spectrum), signs)) / _PROBES

    slope = jax.jvp(trace, primals, tangents)[1]
    return _probed(*primals), (slope, jnp.zeros_like(slope), jnp.zeros_like(slope))


def _lanczos(
    matrix: Callable[[Field], Field], start: Field
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """The diagonal of the tridiagonal matrix, and the entries beside it."""

    def step(carried: tuple[Field, Field], _: None) -> tuple[tuple[Field, Field], tuple[Scalar, Scalar]]:
        vector, behind = carried
        product = matrix(vector) - behind
        overlap = jnp.sum(product * vector)
        product -= overlap * vector
        length = jnp.linalg.norm(product)
        # Once nothing is left, any vector serves, since its weight is 0.
        following = jnp.where(length > 0, product / length, vector)
        return (following, length * vector), (overlap, length)

    return jax.lax.scan(step, (start / start.size**0.5, jnp.zeros_like(start)), length=_STEPS)[1]


def _quadrature(diagonal: Float[Array, " steps"], beside: Float[Array, " steps"]) -> tuple[Scalar, Scalar]:
    values, vectors = jnp.linalg.eigh(
        jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)
    )
    return jnp.sum(vectors[0] ** 2 * jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).eps))), values[0]


def _keys() -> Array:
    return jax.random.split(jax.random.key(0), _PROBES)


def _signs(quadratic: Quadratic, key: Array) -> Field:
    return jax.random.rademacher(key, quadratic.space.shape, quadratic.dtype)
