"""The log-determinant of a quadratic's curvature: by FFT, by Cholesky factorisation, or by random probes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbid.inference.solvers.cg import CG
from jaxbid.model.constraints import Projection
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import Field, Power, Scalar

# A field of more samples is probed, which then takes less time than factorising.
_LARGEST_DENSE = 48**2
_PROBES, _STEPS = 16, 160


class Determinant(NamedTuple):
    """Its logarithm, the standard error of that, and whether the matrix is singular to within rounding."""

    log: Scalar
    error: Scalar
    is_singular: Bool[Array, ""]


def determinant(quadratic: Quadratic) -> Determinant:
    """That of the nearest circulant matrix, times that of what is left once it is divided out."""
    space, spectrum = quadratic.space, quadratic.spectrum()
    log, exact = space.size * space.average(jnp.log(spectrum)), jnp.zeros((), spectrum.dtype)
    is_singular = jnp.min(spectrum) < rounding(spectrum)
    if not quadratic.terms:
        return Determinant(log, exact, is_singular)
    rest, error, least = (_factorised if space.size <= _LARGEST_DENSE else _probed)(quadratic, spectrum)
    return Determinant(log + rest, error, is_singular | ~(least > jnp.finfo(log.dtype).eps ** 0.5))


def rounding(spectrum: Power) -> Scalar:
    """An eigenvalue below this may be the square of a gain that is 0 but for rounding."""
    return (8 * jnp.finfo(spectrum.dtype).eps) ** 2 * jnp.max(spectrum)


def solved(quadratic: Quadratic, force: Field) -> Field:
    """Q⁻¹ force, with no derivative."""
    frozen = quadratic.frozen()
    terms = tuple(replace(term, target=None) for term in frozen.terms)
    pushed = Quadratic(frozen.space, frozen.power, slope=-jax.lax.stop_gradient(force), terms=terms)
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
        return signs, _filtered(quadratic, root, solved(quadratic, _filtered(quadratic, root, signs)))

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
