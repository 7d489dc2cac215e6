"""Where work runs: the cores, a pool that carries JAX's settings, and the threads and heaps of libraries.

Importing this does not load JAX.
"""

import ctypes
import functools
import itertools
import os
import sys
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

# Each holds the arrays of one fit.
_MOST_THREADS = 8

Item = TypeVar("Item")
Result = TypeVar("Result")
# Each is a context manager of JAX, and holds only in the thread that entered it.
_CARRIED = (
    "debug_infs", "debug_nans", "default_device", "default_matmul_precision", "default_prng_impl",
    "disable_jit", "enable_x64", "log_compiles", "numpy_dtype_promotion", "numpy_rank_promotion",
    "threefry_partitionable",
)  # fmt: skip

_M_ARENA_MAX = -8
# JAX would take three quarters of a GPU's memory in each process.
SHARING_A_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """A Dask worker's other cores are for its other tasks."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            distributed.get_worker()
            return 1
    return min(cores(), _MOST_THREADS)


def default_device() -> Any:
    """Where JAX runs a program whose arguments were placed nowhere."""
    import jax

    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


class Pool(ThreadPoolExecutor):
    """Runs each task under the settings, such as `jax.default_device`, that held where it was submitted."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        import jax.experimental

        values = jax.config.values

        def task() -> Any:
            with ExitStack() as stack:
                for name in _CARRIED:
                    # Before JAX 0.8, enable_x64 was experimental.
                    setting = getattr(jax if hasattr(jax, name) else jax.experimental, name)
                    stack.enter_context(setting(values[f"jax_{name}"]))
                return function(*arguments, **keywords)

        return super().submit(task)


def in_background(function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    pool = Pool(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


def ahead(kind: Hashable, jobs: Iterable[Callable[[], Any]]) -> None:
    """Begin work that fills a cache, unless that of its kind has been begun.

    An error is dropped: it will be met again if the result is needed.
    """
    if next(_times_begun(kind)):
        return
    for job in jobs:
        in_background(job)


@functools.lru_cache(64)
def _times_begun(kind: Hashable) -> Iterator[int]:
    return itertools.count()


def side_by_side(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> list[Result]:
    return list(in_order(function, items, threads))


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Generator[Result, None, None]:
    """Each result as soon as it is there. Closing this cancels the work that has not begun."""
    pool = Pool(threads or thread_count())
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def release_memory() -> None:
    """glibc keeps what has been freed in small blocks, though the large blocks of a fit cannot use it."""
    _call_glibc("malloc_trim", 0)


def tune_process() -> None:
    """Settings of the whole process that suit a restoration. They are for the command, never the library."""
    os.environ.update(SHARING_A_GPU | os.environ)
    # BLAS's other threads spin between our small products, and so take the cores from the work beside them.
    threadpool_limits(1, user_api="blas")
    # glibc gives nearly every thread a heap of its own, and compiling leaves each full of holes.
    if "MALLOC_ARENA_MAX" not in os.environ:
        _call_glibc("mallopt", _M_ARENA_MAX, cores())


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
