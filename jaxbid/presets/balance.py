"""Setting any prior against the data as firmly as the log penalty for which the schedules were tuned."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbid.model.beliefs import Belief
from jaxbid.model.declaration import Latent
from jaxbid.model.hyperpriors import Gamma, Statistics
from jaxbid.model.numbers import leaf
from jaxbid.model.priors.base import AbstractPrior, Domain
from jaxbid.model.priors.filtered import Prior
from jaxbid.model.priors.partitions import as_partition
from jaxbid.operators.space import Scalar, Space
from jaxbid.runtime.programs import Program

# The side of the probe's two blocks along each axis, which is more than that of a usual filter.
_BLOCK = 12


def for_edges(declared: AbstractPrior | Latent, floor: float) -> AbstractPrior:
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
        options = {name: getattr(prior, name) for name in prior.__dataclass_fields__}
        options["filters"] = [getattr(each, "name", each) for each in prior.filters]
        options |= {"border": None, "floor": floor if prior.floor is None else prior.floor}
        return Prior(**options)
    return prior


def _pressure(priors: Sequence[AbstractPrior], step: Scalar, axes: int) -> Scalar:
    """How hard the priors pull on an edge of this height, where `log(s)` on first differences gives 1."""
    shape = (2 * _BLOCK,) * axes
    probe = step * jnp.asarray((np.indices(shape) // _BLOCK).sum(0) % 2, float)
    domain = Domain(
        Space(shape, shape, shape, (1.0,) * axes), jnp.std(probe), jnp.asarray(probe.size, float), probe
    )
    belief, total = Belief(probe), jnp.zeros(())
    for prior in priors:
        strength = prior.strength
        if isinstance(strength, Gamma):
            strength = strength.update(Statistics(*prior.statistics(belief, domain, 1 / len(priors))))
        total += jnp.sum(probe * prior.message(prior.tighten(belief, domain), strength, domain).apply(probe))
    return total / (axes * math.prod(shape) / _BLOCK)


pressure = Program(_pressure, "axes")
