"""Drawing from the Gaussian whose precision matrix is a quadratic's curvature, by perturb and solve."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.model.beliefs import safe_sqrt
from jaxbid.model.constraints import Projection
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.space import Field

Draws = Float[Array, "draws *field"]


def draw_deviations(
    quadratic: Quadratic,
    keys: Shaped[PRNGKeyArray, " draws"],
    solver: AbstractSolver,
    starts: Draws | None = None,
) -> tuple[Draws, Draws]:
    """Deviations δ of covariance Q⁻¹, and the random forces Qδ that cause them."""
    terms = tuple(dataclasses.replace(term, target=None) for term in quadratic.terms)

    def draw(inputs: tuple[PRNGKeyArray, Field | None]) -> tuple[Field, Field]:
        key, start = inputs
        force = _random_force(quadratic, key)
        perturbed = Quadratic(quadratic.space, quadratic.power, slope=-force, terms=terms)
        start = jnp.zeros_like(force) if start is None else start
        return solver.solve(perturbed, start, Projection(()), None)[0], force

    return jax.lax.map(draw, (keys, starts))


def _random_force(quadratic: Quadratic, key: PRNGKeyArray) -> Field:
    """A Gaussian field of covariance Q: white noise through the square root of each of its parts."""
    space = quadratic.space
    shapes = [term.operator.response_shape for term in quadratic.terms]
    shapes += [] if quadratic.power is None else [space.canvas]
    # One call for all parts, since each costs time to compile.
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    flat = jnp.split(jax.random.normal(key, (int(ends[-1]),), quadratic.dtype), ends[:-1])
    noises = [noise.reshape(shape) for noise, shape in zip(flat, shapes, strict=True)]
    parts = [
        term.operator.adjoint(safe_sqrt(term.weight) * noise)
        for term, noise in zip(quadratic.terms, noises, strict=False)
    ]
    if quadratic.power is not None:
        parts.append(space.invert(safe_sqrt(quadratic.power) * space.transform_canvas(noises[-1])))
    return sum(parts[1:], start=parts[0])
