"""What differs between the command and a script, besides their options."""

import gc
import importlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from jaxbid.runtime.progress import Report
from jaxbid.runtime.threads import tune_process


@dataclass(frozen=True)
class Caller:
    """The defaults show nothing and change nothing.

    Attributes:
        keeps_programs: Whether to turn on the program cache, in this process and on the workers.
        notify: Takes each sentence that is about the whole run, and not about one file.
        progress_bar: Given a file's label, opens what shows its progress.
    """

    keeps_programs: bool = False
    notify: Callable[[str], None] = lambda sentence: None
    progress_bar: Callable[[str], AbstractContextManager[Report | None]] = lambda label: nullcontext()


def keep_compiled_programs() -> None:
    from jaxbid.runtime import store

    if not store.is_open():
        store.enable_cache()


def start_engine() -> None:
    """In a process that is ours. Call it as late as possible: a refusal should not wait for JAX."""
    if "jaxbid.restore.pipeline" not in sys.modules:
        tune_process()
        # Modules last as long as the process, so searching them for garbage only slows its start and end.
        gc.disable()
        try:
            importlib.import_module("jaxbid.restore.pipeline")
        finally:
            gc.freeze()
            gc.enable()
    keep_compiled_programs()
