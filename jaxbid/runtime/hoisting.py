"""Moving what a loop cannot change out of it.

Factors and solvers are written as if nothing were known in advance, so a sweep recomputes transfer
functions and curvatures that have not changed. XLA leaves such work inside its loops.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.core import eval_jaxpr
from jax.extend.core import Var

Carry = TypeVar("Carry")

# Repeating these costs nothing, while their results would be large arrays to read.
_FREE = {"broadcast_in_dim", "iota"}


def hoisted(body: Callable[[Carry], Carry], first: Carry) -> Callable[[Carry], Carry]:
    """`body` with its invariants computed now. It serves every carry that follows from `first`."""
    traced = jax.make_jaxpr(body)(first)
    program, (leaves, structure) = traced.jaxpr, jax.tree.flatten(first)
    changing = {new for new, out in zip(program.invars, program.outvars, strict=True) if out is not new}
    inside = set(program.invars)
    before, within = [], []
    for equation in program.eqns:
        if any(isinstance(each, Var) and each in changing for each in equation.invars) or equation.effects:
            changing.update(equation.outvars)
        else:
            before.append(equation)
            if equation.primitive.name not in _FREE:
                continue
        within.append(equation)
        inside.update(equation.outvars)
    read = [*(each for equation in within for each in equation.invars), *program.outvars]
    needed = list(dict.fromkeys(each for each in read if isinstance(each, Var) and each not in inside))
    unnamed: Any = program.debug_info._replace(result_paths=None)
    invariants = eval_jaxpr(
        program.replace(eqns=before, outvars=needed, debug_info=unnamed), traced.consts, *leaves
    )
    rest = program.replace(eqns=within, constvars=needed)
    return lambda carry: jax.tree.unflatten(structure, eval_jaxpr(rest, invariants, *jax.tree.leaves(carry)))
