"""Keeping the libraries under NumPy from holding cores and memory that the fits need."""

import ctypes
import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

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
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
