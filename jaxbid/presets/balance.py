"""Setting any prior against the data as firmly as the log penalty for which the schedules were tuned."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbid.model.declaration import Latent
from jaxbid.model.gaussians import Belief
from jaxbid.model.hyperpriors import Gamma, Statistics
from jaxbid.model.priors.base import AbstractPrior, Domain, as_tuple, fields_of
from jaxbid.operators.space import Scalar, Space
from jaxbid.runtime.programs import Program

# The side of the probe's two blocks along each axis, which is more than that of a usual filter.
_BLOCK = 12


def for_edges(declared: Any, floor: float) -> tuple[AbstractPrior, ...]:
    """Those of the priors that act on the image, as the recipe runs them."""
    acting = (each for each in as_tuple(declared) if "image" in (fields_of(each) or ("image",)))
    return tuple(
        (each.prior if isinstance(each, Latent) else each).for_blind_search(floor) for each in acting
    )


def _pressure(priors: Sequence[AbstractPrior], step: Scalar, axes: int) -> Scalar:
    """How hard the priors pull on an edge of this height, where `log(s)` on first differences gives 1."""
    shape = (2 * _BLOCK,) * axes
    probe = step * jnp.asarray((np.indices(shape) // _BLOCK).sum(0) % 2, float)
    domain = Domain(Space.plain(shape), jnp.std(probe), jnp.asarray(probe.size, float), probe)
    belief, total = Belief(probe), jnp.zeros(())
    for prior in priors:
        strength = prior.hyperprior
        if isinstance(strength, Gamma):
            strength = strength.update(Statistics(*prior.statistics(belief, domain, 1 / len(priors))))
        total += jnp.sum(probe * prior.message(prior.tighten(belief, domain), strength, domain).apply(probe))
    return total / (axes * math.prod(shape) / _BLOCK)


pressure = Program(_pressure, "axes")
