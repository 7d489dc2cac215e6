"""The Dask cluster of the option `workers` or `scheduler`."""

import functools
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from jaxbid import io
from jaxbid.files.caller import Caller, keep_compiled_programs
from jaxbid.files.options import FileOptions
from jaxbid.io.spelling import option
from jaxbid.restore import RestorationFailed
from jaxbid.runtime.threads import SHARING_A_GPU

_LOOPBACK = "127.0.0.1"


@contextmanager
def connected(options: FileOptions, caller: Caller) -> Iterator[Any]:
    """A client that Dask then computes with by default, or None if no cluster was asked for."""
    workers, address = options.workers, options.scheduler
    if workers is None and address is None:
        yield None
        return
    if not io.has_extra():
        raise ValueError(f"{option('workers' if workers else 'scheduler')} {io.NEEDS_EXTRA}.")
    import distributed

    with ExitStack() as stack:
        # Whatever goes wrong is reported once, as a sentence.
        logger = logging.getLogger("distributed")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        if workers:
            client = stack.enter_context(
                distributed.Client(stack.enter_context(_local(workers, options.memory_limit)))
            )
            client.register_plugin(_own_cores(workers, caller))
        else:
            try:
                client = stack.enter_context(distributed.Client(address))
            except (OSError, ValueError) as error:
                raise ValueError(f"No Dask scheduler answers at {address}.") from error
            if not client.nthreads():
                caller.notify(f"The scheduler at {address} has no workers yet; waiting for one.")
        yield client


def check_shared(client: Any, *paths: os.PathLike[str]) -> None:
    """Before any work is done. A worker that joins later fails when it reads."""
    for path in map(os.path.abspath, paths):
        for worker, sees in client.run(os.path.exists, path).items():
            if not sees:
                raise RestorationFailed(f"The worker {worker} cannot see {path}; use a shared file system.")


def share_of(cores: list[int], worker: int, workers: int) -> list[int]:
    """The cores of one worker, which has them to itself unless there are too few."""
    first, last = worker * len(cores) // workers, (worker + 1) * len(cores) // workers
    return cores[first : max(last, first + 1)]


def _local(workers: int, memory_limit: float | None) -> Any:
    import distributed

    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
        # Dask pauses a worker at four fifths of its limit, and would wait for ever for JAX to free memory.
        memory_limit=int(memory_limit / 0.8) if memory_limit else None,
        silence_logs=logging.CRITICAL,
        env=SHARING_A_GPU,
    )


def _own_cores(workers: int, caller: Caller) -> Any:
    """A plugin, so that a worker that is restarted is set up again."""
    import distributed

    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if 0 < len(cores) < workers:
        caller.notify(f"{workers} workers will take turns on {len(cores)} core(s); fewer would be as fast.")

    # Its base is imported only now, and what is sent to a worker must be made of names that it can import.
    setup = staticmethod(functools.partial(_set_up, cores, workers, caller.keeps_programs))
    return type("OwnCores", (distributed.WorkerPlugin,), {"setup": setup})()


def _set_up(cores: list[int], workers: int, keeps_programs: bool, worker: Any) -> None:
    _bind_to(share_of(cores, int(worker.name) % workers, workers))
    if keeps_programs:
        keep_compiled_programs()


def _bind_to(cores: list[int]) -> None:
    """XLA starts a thread for each core that it may use, so this comes before JAX is loaded."""
    import psutil

    for thread in psutil.Process().threads() if cores else ():
        with suppress(OSError):
            os.sched_setaffinity(thread.id, cores)
