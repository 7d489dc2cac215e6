"""Threads that compute as their caller would."""

import functools
import itertools
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

import jax
import jax.experimental

from jaxbid.runtime.threads import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each is a context manager of JAX, and holds only in the thread that entered it.
_CARRIED = (
    "debug_infs", "debug_nans", "default_device", "default_matmul_precision", "default_prng_impl",
    "disable_jit", "enable_x64", "log_compiles", "numpy_dtype_promotion", "numpy_rank_promotion",
    "threefry_partitionable",
)  # fmt: skip


class Pool(ThreadPoolExecutor):
    """Runs each task under the settings, such as `jax.default_device`, that held where it was submitted."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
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
