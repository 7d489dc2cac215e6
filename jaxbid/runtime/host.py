"""Keeping the libraries under NumPy from holding cores and memory that the fits need."""

import ctypes
import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from jaxbid.runtime.threads import cores

_M_ARENA_MAX = -8
_controller = functools.cache(ThreadpoolController)
_lock, _limit, _users = threading.Lock(), ExitStack(), set[object]()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's other threads spin between our small products, and so take the cores from the work beside them.

    The limit is that of the whole process, so it is lifted when the last of its users leaves.
    """
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users.add(user := object())
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _limit.close()


def release_memory() -> None:
    """glibc keeps what has been freed in small blocks, though the large blocks of a fit cannot use it."""
    _call_glibc("malloc_trim", 0)


def share_heaps() -> None:
    """glibc gives nearly every thread a heap of its own, and compiling leaves each full of holes.

    This cannot be undone, so it is only for a process that is ours.
    """
    if "MALLOC_ARENA_MAX" not in os.environ:
        _call_glibc("mallopt", _M_ARENA_MAX, cores())


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
