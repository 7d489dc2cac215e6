"""Setting any prior against the data as firmly as the log penalty for which the schedules were tuned."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbid.model.declaration import Latent
from jaxbid.model.gaussians import Belief
from jaxbid.model.hyperpriors import Gamma, Statistics
from jaxbid.model.numbers import leaf
from jaxbid.model.priors.base import AbstractPrior, Domain, FilterFunction, as_tuple, fields_of
from jaxbid.model.priors.filtered import Prior
from jaxbid.model.priors.partitions import as_partition
from jaxbid.operators.space import Field, Scalar, Space
from jaxbid.runtime.programs import Program

# The side of the probe's two blocks along each axis, which is more than that of a usual filter.
_BLOCK = 12


def for_edges(declared: Any, floor: float) -> tuple[AbstractPrior, ...]:
    """Those of the priors that act on the image, as the recipe runs them."""
    acting = (each for each in as_tuple(declared) if "image" in (fields_of(each) or ("image",)))
    return tuple(_for_edges(each, floor) for each in acting)


class ImageFilters(eqx.Module):
    """Filters of several fields, with all but the image at 0."""

    filters: FilterFunction
    fields: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, image: Field) -> Any:
        return self.filters(*(image if name == "image" else jnp.zeros_like(image) for name in self.fields))


def _for_edges(declared: AbstractPrior | Latent, floor: float) -> AbstractPrior:
    """The prior as the recipe runs it: on the image itself, wrapping round, and with `floor` by default.

    A single inferred strength would follow the blurred image, and fight the schedule, so it is held.
    Strengths that vary over the image are the prior's shape, and stay inferred.
    """
    prior: AbstractPrior = declared.prior if isinstance(declared, Latent) else declared
    is_single = not isinstance(prior, Prior) or any(
        eqx.tree_equal(prior.regions, as_partition(name)) is True for name in ("all", "filter")
    )
    if isinstance(prior.strength, Gamma) and is_single:
        held = leaf(1.0) if prior.strength.mean is None else prior.strength.mean
        prior = eqx.tree_at(lambda each: each.strength, prior, held)
    if isinstance(prior, Prior):
        filters = (
            ImageFilters(prior.filters, prior.fields)
            if isinstance(prior.filters, FilterFunction) and prior.fields
            else prior.filters
        )
        least = floor if prior.floor is None else prior.floor
        return dataclasses.replace(prior, filters=filters, fields=(), border=None, floor=least)
    return prior


def _pressure(priors: Sequence[AbstractPrior], step: Scalar, axes: int) -> Scalar:
    """How hard the priors pull on an edge of this height, where `log(s)` on first differences gives 1."""
    shape = (2 * _BLOCK,) * axes
    probe = step * jnp.asarray((np.indices(shape) // _BLOCK).sum(0) % 2, float)
    domain = Domain(Space.plain(shape), jnp.std(probe), jnp.asarray(probe.size, float), probe)
    belief, total = Belief(probe), jnp.zeros(())
    for prior in priors:
        strength = prior.strength
        if isinstance(strength, Gamma):
            strength = strength.update(Statistics(*prior.statistics(belief, domain, 1 / len(priors))))
        total += jnp.sum(probe * prior.message(prior.tighten(belief, domain), strength, domain).apply(probe))
    return total / (axes * math.prod(shape) / _BLOCK)


pressure = Program(_pressure, "axes")
