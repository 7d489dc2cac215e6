"""How many fits run side by side."""

import os
import sys
from contextlib import suppress

# Each holds the arrays of one fit.
_MOST_THREADS = 8


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """A Dask worker's other cores are for its other tasks."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            distributed.get_worker()
            return 1
    return min(cores(), _MOST_THREADS)
