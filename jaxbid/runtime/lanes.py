"""Sharing the members of a `vmap` among the cores of a CPU."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxbid.runtime.threads import thread_count

# Each lane is a copy of the function, which has to be compiled.
_MOST_LANES, _FEWEST_MEMBERS = 4, 2


def in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, the members take turns in a few independent loops, which XLA runs side by side."""
    shared, in_turns = custom_vmap(function), sequential_vmap(function)

    @shared.def_vmap
    def _(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        members, common = eqx.partition(list(arguments), is_batched)
        count = max(min(thread_count(), _MOST_LANES, size // _FEWEST_MEMBERS), 1)

        def lane(first: int) -> Any:
            # Neighbours in a sweep take about as long, so they are dealt out like cards.
            own = jax.tree.map(lambda each: each[first::count], members)
            return jax.lax.map(lambda member: in_turns(*eqx.combine(member, common)), own)

        order = np.argsort(np.argsort(np.arange(size) % count, kind="stable"))
        result = jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *map(lane, range(count)))
        return result, jax.tree.map(lambda _: True, result)

    return shared
