"""A loop that exits early when run, and can be differentiated in both modes."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from jaxbid.operators.space import varying
from jaxbid.runtime.threads import default_device

Carry = TypeVar("Carry")


def bounded_loop(
    step: Callable[[Carry, Any], Carry],
    unfinished: Callable[[Carry, Any], Bool[Array, ""]],
    carry: Carry,
    context: Any,
    limit: int,
    *,
    outermost: bool = False,
) -> Carry:
    """Apply `step` while `unfinished`, at most `limit` times.

    The two functions must take every traced value from `carry` or `context`, and close over none.

    Args:
        outermost: On a CPU the members of a `vmap` then take turns. In lockstep they would all wait for
            the slowest, and push each other out of the cache. Turns would gather a batch that is shared among
            devices, so with several they are not taken.
    """
    # NumPy leaves stay constants, which stencils use to skip their zeros.
    traced, constant = eqx.partition(context, lambda leaf: isinstance(leaf, jax.Array))

    def running(carry: Carry, traced: Any) -> Carry:
        context = eqx.combine(traced, constant)
        return jax.lax.while_loop(
            lambda counted: (counted[0] < limit) & unfinished(counted[1], context),
            lambda counted: (counted[0] + 1, varying(step(counted[1], context), counted[1])),
            (jnp.int32(0), carry),
        )[1]

    def scanning(carry: Carry, traced: Any) -> Carry:
        """The same steps as a scan that freezes when finished, which unlike a while loop can be reversed."""
        context = eqx.combine(traced, constant)

        @partial(jax.checkpoint, prevent_cse=False)
        def guarded(carry: Carry, _: None) -> tuple[Carry, None]:
            going = unfinished(carry, context)

            def onward(carry: Carry) -> Carry:
                return jax.tree.map(partial(jnp.where, going), step(carry, context), carry)

            return jax.lax.cond(for_any_member(going), onward, lambda same: same, carry), None

        return jax.lax.scan(guarded, carry, length=limit)[0]

    in_turns = outermost and default_device().platform == "cpu" and jax.device_count("cpu") == 1
    loop = jax.custom_jvp(sequential_vmap(running) if in_turns else running)
    loop.defjvp(lambda primals, tangents: sparse_jvp(scanning, primals, tangents), symbolic_zeros=True)
    return loop(varying(carry, traced), traced)


@custom_vmap
def for_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for a whole `vmap`. A `cond` with one per member skips no work, and cannot be reversed."""
    return flag


for_any_member.def_vmap(lambda size, batched, flags: (for_any_member(jnp.any(flags)), False))


def sparse_jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """`jax.jvp` that does no work for the leaves whose tangent is a symbolic zero."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(structure, [values.get(*each) for each in enumerate(leaves)]))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))
