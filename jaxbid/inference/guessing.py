"""The image from which a fit starts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax.numpy as jnp

from jaxbid.inference.solvers.cg import CG
from jaxbid.model.beliefs import Belief
from jaxbid.model.constraints import Projection
from jaxbid.model.forward.couplings import AbstractCoupling
from jaxbid.model.forward.observation import Observation, observe
from jaxbid.model.quadratic import Quadratic, Term
from jaxbid.operators.filters import NamedFilters, stencil
from jaxbid.operators.space import Field

# The weight of the squared gradient, against the data's mean curvature. More gives a softer, calmer start.
_SMOOTHNESS = 0.1
_STEPS = 20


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
    return CG(_STEPS, tolerance=1e-3).solve(
        misfit + roughness, jnp.zeros(space.shape, misfit.dtype), Projection(()), None
    )[0]
