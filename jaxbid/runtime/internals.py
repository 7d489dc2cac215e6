"""All that jaxbid asks of JAX's private names. If one of them moves, a shortcut is lost, and no result.

Importing this does not load JAX.
"""

import functools
import os
import pkgutil
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

_is_forked = False


@functools.cache
def _find(*names: str) -> Any:
    """The first of these that this version of JAX has, or None."""
    for name in names:
        try:
            return pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            continue
    return None


def is_at_top_level() -> bool:
    """Whether this thread is known to be outside every transformation."""
    state = _find("jax.extend.core:get_opaque_trace_state", "jax.core:get_opaque_trace_state")
    untraced = _find("jax.core:eval_context")
    if state is None or untraced is None:
        return False
    now = state()
    with untraced():
        return now == state()


def batched_value(tracer: Any) -> Any:
    """What a tracer of `vmap` stands for. Any other is returned as it is."""
    kind = _find("jax._src.interpreters.batching:BatchTracer")
    return getattr(tracer, "val", tracer) if kind and isinstance(tracer, kind) else tracer


def constants_in_text() -> AbstractContextManager[Any]:
    """Newer versions of JAX would leave large constants out of a program's text, and read their arrays."""
    limit = _find("jax._src.config:embedded_constants_max_bytes")
    return nullcontext() if limit is None else limit(2**62)


def check_not_forked() -> None:
    if _is_forked:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads do not survive a "
            'fork, so it would hang. Start workers with multiprocessing.get_context("spawn"), or use threads.'
        )


def _note_fork() -> None:
    global _is_forked
    # Only looked up, since importing or taking a lock just after a fork could itself hang.
    _is_forked = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):  # Windows cannot fork.
        os.register_at_fork(after_in_child=_note_fork)
