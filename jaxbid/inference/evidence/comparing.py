"""An evidence, and when two of them can be compared."""

import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from jaxbid.model.numbers import Number, validating
from jaxbid.model.summaries import is_known
from jaxbid.operators.space import Scalar, Shape


class Lack(enum.IntEnum):
    """What is missing from the normalising constant of the image's prior."""

    NOTHING = 0
    # The prior leaves the mean level free, and a flat density of 1 stands in.
    LEVEL = 1
    ALL = 2


class Basis(eqx.Module):
    """All on which the missing constants can depend.

    Attributes:
        observed: The observation, with NaN where it is masked.
        prior: The image's priors, as far as their normalising constant is unknown.
        noise: The penalty of each noise that is not Gaussian.
    """

    lack: Int[Array, ""]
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
        lack = np.max(np.asarray(self._basis.lack))
        if lack == Lack.ALL:
            return "the prior's normalising constant is unknown or infinite"
        if lack == Lack.LEVEL:
            return "the prior leaves the mean level free"
        return "the noise's normalising constant is unknown" if self._basis.noise else None


def _difference(first: Basis, second: Basis) -> str | None:
    """Why their missing constants do not cancel."""
    if not _same(first.observed, second.observed):
        return "they are of different observations or masks"
    if not _same(first.noise, second.noise):
        return "a noise that is not Gaussian has an unknown constant, so both need the same penalty"
    lacks = {Lack(int(each)) for basis in (first, second) for each in np.ravel(basis.lack)}
    if Lack.ALL in lacks and (len(lacks) > 1 or not _same(first.prior, second.prior)):
        return (
            "a prior has an unknown or infinite normalising constant, which cancels only against the same "
            "prior at the same strength. Only that of a single power of s may differ"
        )
    if Lack.ALL in lacks and first.canvas != second.canvas:
        return (
            f"their prior's unknown constant depends on the canvas, which is {first.canvas} in one and "
            f"{second.canvas} in the other. Pad the PSFs with zeros to one shape"
        )
    if len(lacks) > 1:
        return (
            "one prior leaves the mean level free, and the other does not. Add a weak Gaussian prior on "
            '"identity" to the first'
        )
    return None


def _same(first: Any, second: Any) -> bool:
    """To the precision of float32."""
    (ones, structure), (others, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return structure == other and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
        for a, b in zip(ones, others, strict=True)
    )
