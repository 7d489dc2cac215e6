"""A loop that exits early when run, and can be differentiated in both modes."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Carry = TypeVar("Carry")


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 4))
def bounded_loop(
    step: Callable[[Carry, Any], Carry],
    unfinished: Callable[[Carry, Any], Bool[Array, ""]],
    carry: Carry,
    context: Any,
    limit: int,
) -> Carry:
    """Apply `step` while `unfinished`, at most `limit` times.

    The two functions must take every traced value from `carry` or `context`, and close over none.
    """
    return jax.lax.while_loop(
        lambda counted: (counted[0] < limit) & unfinished(counted[1], context),
        lambda counted: (counted[0] + 1, step(counted[1], context)),
        (jnp.int32(0), carry),
    )[1]


@bounded_loop.defjvp
def _differentiate(
    step: Callable[[Any, Any], Any],
    unfinished: Callable[[Any, Any], Bool[Array, ""]],
    limit: int,
    primals: tuple[Any, Any],
    tangents: tuple[Any, Any],
) -> tuple[Any, Any]:
    """The same steps as a scan that freezes when finished, which unlike a while loop can be reversed."""

    def scanned(carry: Any, context: Any) -> Any:
        @jax.checkpoint
        def guarded(carry: Any, _: None) -> tuple[Any, None]:
            return jax.lax.cond(unfinished(carry, context), step, lambda same, _: same, carry, context), None

        return jax.lax.scan(guarded, carry, length=limit)[0]

    return jax.jvp(scanned, primals, tangents)
