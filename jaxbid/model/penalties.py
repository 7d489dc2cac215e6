"""Penalties on the size `s` of a response, and their quadratic upper bounds."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbid.model.numbers import Number, leaf, require

Sizes = Float[Array, "*groups"]
PenaltyFunction = Callable[[Sizes], Sizes]


class AbstractPenalty(eqx.Module):
    """An elementwise function of `s > 0` that is concave in `s²`."""

    @abc.abstractmethod
    def __call__(self, s: Sizes) -> Sizes: ...

    @property
    def degree(self) -> Number | float | None:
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

    p: Number = eqx.field(converter=leaf)

    def __check_init__(self) -> None:
        require("The power p", self.p, 0, 2)

    def __call__(self, s: Sizes) -> Sizes:
        return s**self.p / self.p

    @property
    def degree(self) -> Number:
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

    scale: Number = eqx.field(converter=leaf)

    def __call__(self, s: Sizes) -> Sizes:
        return self.scale**2 / 2 * jnp.log1p((s / self.scale) ** 2)


class Mixture(AbstractPenalty):
    """Minus the log of a mixture of centred Gaussians."""

    shares: Number = eqx.field(converter=leaf)
    stds: Number = eqx.field(converter=leaf)

    def __check_init__(self) -> None:
        require("A mixture's shares", self.shares, 0)
        require("A mixture's standard deviations", self.stds, 0)
        if self.shares.shape[-1:] != self.stds.shape[-1:] and min(self.shares.size, self.stds.size) > 1:
            raise ValueError(f"A mixture has {self.shares.size} shares, but {self.stds.size} stds.")

    def __call__(self, s: Sizes) -> Sizes:
        exponents = jnp.log(self.shares / self.stds) - (s[..., None] / self.stds) ** 2 / 2
        return -jax.nn.logsumexp(exponents, axis=-1)


class Huber(AbstractPenalty):
    """Another penalty, continued below `epsilon` by the parabola that touches it (Zhou et al., eq. 5)."""

    base: AbstractPenalty
    epsilon: Number = eqx.field(converter=leaf)

    def __check_init__(self) -> None:
        require("epsilon", self.epsilon, 0)

    def __call__(self, s: Sizes) -> Sizes:
        knee = jnp.maximum(s, self.epsilon)
        return self.base(knee) + self.base.weight(knee**2) * (s**2 - knee**2) / 2

    @property
    def degree(self) -> Number | float | None:
        """That of the base, which holds as far as `epsilon` is small."""
        return self.base.degree

    def weight(self, squares: Sizes) -> Float[Array, "*#groups"]:
        return self.base.weight(jnp.maximum(squares, self.epsilon**2))
