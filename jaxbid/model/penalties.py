"""Penalties on the size `s` of a response, built in or written by the user, and their quadratic bounds."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbid.model.hyperpriors import Inferable, fixed_or_inferred, is_gamma, started, within
from jaxbid.model.numbers import as_type_of, joined, leaf, require, split
from jaxbid.operators.space import Scalar

Sizes = Float[Array, "*groups"]
PenaltyFunction = Callable[[Sizes], Sizes]
# The step of the quadrature, in log(s).
_STEP = 0.08


class AbstractPenalty(eqx.Module):
    """An elementwise function of `s > 0` that is concave in `s²`."""

    @abc.abstractmethod
    def __call__(self, s: Sizes) -> Sizes: ...

    @property
    def degree(self) -> Inferable | float | None:
        """The p for which `penalty(c * s) == c**p * penalty(s)`, if there is one."""
        return None

    @property
    def is_quadratic(self) -> bool:
        """Whether the bound is the penalty itself, whatever the leaves are."""
        return isinstance(self.degree, float) and self.degree == 2

    def weight(self, squares: Sizes) -> Float[Array, "*#groups"]:
        """The curvature `penalty'(s) / s` of the parabola that touches the penalty at `s² = squares`."""
        s = jnp.ones((), squares.dtype) if self.is_quadratic else jnp.sqrt(squares)
        return jax.jvp(self, (s,), (jnp.ones_like(s),))[1] / s

    def log_integral(self, strength: Any, dimensions: Any, floor: Any, scale: Any) -> Scalar:
        """The logarithm of `∫ exp(-strength * penalty(sqrt(s² + floor²))) s**(dimensions - 1) ds`.

        This normalises a density on vectors of that many dimensions. `scale` is a typical `s`.
        """
        logs = jnp.log(scale) + jnp.arange(-14, 10, _STEP, dtype=jnp.result_type(scale))
        values = dimensions * logs - strength * self(jnp.sqrt(jnp.exp(2 * logs) + floor**2))
        # Below the first node the penalty is taken as constant.
        first = values[:1] - jnp.log(jnp.expm1(dimensions * _STEP))
        return jax.nn.logsumexp(jnp.concatenate([first, values])) + math.log(_STEP)

    @property
    def is_scale_mixture(self) -> bool:
        """Whether `draw_weight` knows the Gaussians of which `exp(-strength * penalty(s))` is a mixture."""
        return isinstance(self.degree, float) and self.degree in (1, 2)

    def draw_weight(self, key: PRNGKeyArray, squares: Sizes, strength: Any) -> Float[Array, "*#groups"]:
        """The Gaussian's precision over `strength`, drawn from its posterior. Its mean is `weight`."""
        mean = self.weight(squares)
        if self.is_quadratic:
            return mean
        # An inverse Gaussian, by the method of Michael, Schucany and Haas in a form that does not cancel.
        size, choice = jax.random.uniform(key, (2, *squares.shape), squares.dtype)
        half = jax.lax.erf_inv(size) ** 2 / (strength * mean * squares)
        ratio = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
        return mean * jnp.where(choice * (1 + ratio) < 1, ratio, 1 / ratio)


class Square(AbstractPenalty):
    """s² / 2, the Gaussian."""

    def __call__(self, s: Sizes) -> Sizes:
        return s**2 / 2

    @property
    def degree(self) -> float:
        return 2.0


class Absolute(AbstractPenalty):
    """s, the Laplacian."""

    def __call__(self, s: Sizes) -> Sizes:
        return s

    @property
    def degree(self) -> float:
        return 1.0


class Power(AbstractPenalty):
    """sᵖ / p."""

    p: Inferable = eqx.field(converter=partial(within, start=1.0, most=2))

    def __check_init__(self) -> None:
        require("The power p", self.p, 0, 2)

    def __call__(self, s: Sizes) -> Sizes:
        return s**self.p / self.p

    @property
    def degree(self) -> Inferable:
        return self.p

    def weight(self, squares: Sizes) -> Sizes:
        # On a CPU, XLA vectorises these two functions but not the power.
        return jnp.exp((self.p / 2 - 1) * jnp.log(squares))


class Log(AbstractPenalty):
    """log s, the limit of ever sparser powers."""

    def __call__(self, s: Sizes) -> Sizes:
        return jnp.log(s)

    def weight(self, squares: Sizes) -> Sizes:
        return 1 / squares


class Cauchy(AbstractPenalty):
    """Quadratic up to about `scale`, then logarithmic: the Student-t with `scale²` degrees of freedom."""

    scale: Inferable = eqx.field(converter=fixed_or_inferred)

    def __call__(self, s: Sizes) -> Sizes:
        return self.scale**2 / 2 * jnp.log1p((s / self.scale) ** 2)


class Mixture(AbstractPenalty):
    """Minus the log of a mixture of centred Gaussians."""

    shares: Inferable = eqx.field(converter=fixed_or_inferred)
    stds: Inferable = eqx.field(converter=fixed_or_inferred)

    def __check_init__(self) -> None:
        require("A mixture's shares", self.shares, 0)
        require("A mixture's standard deviations", self.stds, 0)
        shares, stds = started((self.shares, self.stds))
        if shares.shape[-1:] != stds.shape[-1:] and min(shares.size, stds.size) > 1:
            raise ValueError(f"A mixture has {shares.size} shares, but {stds.size} stds.")

    def __call__(self, s: Sizes) -> Sizes:
        exponents = jnp.log(self.shares / self.stds) - (s[..., None] / self.stds) ** 2 / 2
        return -jax.nn.logsumexp(exponents, axis=-1)


class Huber(AbstractPenalty):
    """Another penalty, continued below `epsilon` by the parabola that touches it (Zhou et al., eq. 5)."""

    base: AbstractPenalty
    epsilon: Inferable = eqx.field(converter=fixed_or_inferred)

    def __check_init__(self) -> None:
        require("epsilon", self.epsilon, 0)

    def __call__(self, s: Sizes) -> Sizes:
        knee = jnp.maximum(s, self.epsilon)
        return self.base(knee) + self.base.weight(knee**2) * (s**2 - knee**2) / 2

    @property
    def degree(self) -> Inferable | float | None:
        """That of the base, which holds as far as `epsilon` is small."""
        return self.base.degree

    def weight(self, squares: Sizes) -> Float[Array, "*#groups"]:
        return self.base.weight(jnp.maximum(squares, self.epsilon**2))


class Custom(AbstractPenalty):
    """A function, or a module whose parameters are leaves, with what probing it showed.

    Attributes:
        parameters: The penalty with nothing but its numbers.
        skeleton: The rest of it, such as the functions that it calls.
    """

    parameters: Any
    skeleton: Any = eqx.field(static=True)
    known_degree: float | None = eqx.field(static=True, default=None)

    def __call__(self, s: Sizes) -> Sizes:
        return joined(self.parameters, self.skeleton)(s)

    @property
    def degree(self) -> float | None:
        if self.known_degree is None:
            return None
        # The function may have changed since it was declared.
        now = getattr(as_penalty(self.skeleton), "known_degree", None)
        if now is None:
            raise ValueError("This penalty has changed its form since it was declared; declare it again.")
        return now


class Converted(AbstractPenalty):
    """A function that closed over traced numbers. They become leaves, so derivatives can reach them."""

    numbers: list[Any]
    program: Jaxpr = eqx.field(static=True)

    def __call__(self, s: Sizes) -> Sizes:
        variables, argument = self.program.constvars, self.program.invars[0]
        numbers = [as_type_of(*each) for each in zip(self.numbers, variables, strict=True)]
        at_one_size = partial(jax.core.eval_jaxpr, self.program, numbers)
        return jax.vmap(at_one_size)(as_type_of(s.ravel(), argument))[0].reshape(s.shape).astype(s.dtype)


def as_penalty(penalty: Any) -> AbstractPenalty:
    """Check that a penalty has a quadratic bound, and find its degree. Traced numbers cannot be checked."""
    if isinstance(penalty, AbstractPenalty):
        return penalty
    if not callable(penalty) or isinstance(penalty, type):
        raise TypeError(
            f"The penalty is a function of the size s, such as lambda s: s**0.8, not {penalty!r}."
        )
    parameters, skeleton = split(penalty, is_gamma)
    parameters = jax.tree.map(leaf, parameters)
    numbers = jax.tree.leaves(parameters)
    if any(isinstance(each, jax.core.Tracer) for each in numbers):
        return Custom(parameters, skeleton)
    penalty = started(penalty)
    sizes = np.logspace(-3, 3, 121)
    try:
        with jax.ensure_compile_time_eval():
            s = jnp.asarray(sizes)
            probed = jax.jvp(penalty, (s,), (jnp.ones_like(s),))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "The penalty must take one array of sizes s, and be written with jax.numpy, not with NumPy, math "
            f"or if. It raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if jnp.shape(probed[0]) != s.shape:
        raise ValueError("A penalty must be elementwise, with one value for each s; the prior sums them.")
    if any(isinstance(each, jax.core.Tracer) for each in probed):
        traced = jax.make_jaxpr(lambda s: penalty(s))(jnp.ones((), s.dtype))
        return Converted(list(traced.consts), traced.jaxpr)
    values, slopes = (np.asarray(each, float) for each in probed)
    _check_bound(sizes, slopes / sizes)
    # A module's leaves can be changed later, and its degree with them.
    return Custom(parameters, skeleton, None if numbers else _degree(sizes, values, slopes))


def _check_bound(sizes: np.ndarray, weights: np.ndarray) -> None:
    finite = np.isfinite(weights)
    weights = np.where(finite, weights, 0)
    slack = 1e-3 * np.abs(weights[:-1]) + 1e-6 * np.max(np.abs(weights))
    faults = {
        "its slope is not finite": ~finite,
        "it falls as s grows": weights[:-1] < -slack,
        "it is not concave in s², since penalty'(s) / s rises": np.diff(weights) > slack,
    }
    for fault, found in faults.items():
        if found.any():
            raise ValueError(
                f"This penalty has no quadratic bound: {fault} at s = {sizes[found.argmax()]:.3g}."
            )


def _degree(sizes: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> float | None:
    if not np.all(values > 0):
        return None
    degrees = sizes * slopes / values
    return round(float(np.median(degrees)), 5) if np.ptp(degrees) < 1e-4 else None
