"""Sharing the members of a `vmap` among the cores of a CPU.

Inside one program XLA runs two loops one after the other, since they share their scratch memory. So this
serves a `vmap` that is not itself traced, whose members can be separate calls.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax._src.interpreters.batching import BatchTracer
from jax.custom_batching import custom_vmap

from jaxbid.runtime.pool import side_by_side
from jaxbid.runtime.settings import default_device

Leaves = Sequence[Any]


def is_only_batched(leaves: Leaves) -> bool:
    """Whether they are known values, some of them under a `vmap`, on a CPU."""
    tracers = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    are_known = (
        isinstance(each, BatchTracer) and not isinstance(each.val, jax.core.Tracer) for each in tracers
    )
    return bool(tracers) and all(are_known) and default_device().platform == "cpu"


def on_threads(
    jitted: Callable[..., Any], executable_for: Callable[[Leaves], Callable[..., Any] | None], leaves: Leaves
) -> Any:
    """`jitted(*leaves)`. `executable_for` gives what runs one member, unless that too must be traced."""
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(jitted(*leaves))
        structures.append(structure)
        return results

    shared = custom_vmap(flat)

    @shared.def_vmap
    def _(size: int, is_batched: list[bool], *leaves: Any) -> tuple[list[Any], list[bool]]:
        pairs = list(zip(leaves, is_batched, strict=True))

        def member(index: int) -> Leaves:
            return [leaf[index] if varies else leaf for leaf, varies in pairs]

        if size and (run := executable_for(member(0))):
            each = side_by_side(
                lambda at: jax.block_until_ready(jax.tree.leaves(run(*member(at)))), range(size)
            )
            results = [jnp.stack(parts) for parts in zip(*each, strict=True)]
        else:
            results = jax.vmap(flat, tuple(0 if varies else None for varies in is_batched))(*leaves)
        return results, [True] * len(results)

    results = shared(*leaves)
    return structures[0].unflatten(results)
