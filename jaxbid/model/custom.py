"""Admitting a penalty that the user wrote."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbid.model.penalties import AbstractPenalty, PenaltyFunction, Sizes


class Custom(AbstractPenalty):
    """A function, or a module whose parameters are leaves, with what probing it showed."""

    function: PenaltyFunction
    known_degree: float | None = eqx.field(static=True)

    def __call__(self, s: Sizes) -> Sizes:
        return self.function(s)

    @property
    def degree(self) -> float | None:
        return self.known_degree


def as_penalty(penalty: PenaltyFunction) -> AbstractPenalty:
    """Check that a penalty has a quadratic bound, and find its degree."""
    if isinstance(penalty, AbstractPenalty):
        return penalty
    if not callable(penalty):
        raise TypeError(f"A penalty is a function of the response's size s, not {penalty!r}.")
    is_plain = jax.tree_util.all_leaves([penalty])
    function = jax.tree_util.Partial(penalty) if is_plain else penalty
    sizes = np.logspace(-3, 3, 121)
    with jax.ensure_compile_time_eval():
        s = jnp.asarray(sizes)
        probed = jax.jvp(function, (s,), (jnp.ones_like(s),))
    if any(isinstance(each, jax.core.Tracer) for each in probed):
        return Custom(function, None)
    values, slopes = (np.asarray(each, float) for each in probed)
    _check_bound(sizes, slopes / sizes)
    # A module's leaves can be changed later, and its degree with them.
    return Custom(function, _degree(sizes, values, slopes) if is_plain else None)


def _check_bound(sizes: np.ndarray, weights: np.ndarray) -> None:
    slack = 1e-3 * np.abs(weights[:-1]) + 1e-6 * np.max(np.abs(weights[np.isfinite(weights)]), initial=0)
    faults = {
        "its slope is not finite": ~np.isfinite(weights[:-1]),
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
