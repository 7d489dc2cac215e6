"""What differs between the command and a script, besides their options."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from jaxbid.runtime.progress import Report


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
    """Call this as late as possible: it loads JAX, which a refusal should not wait for."""
    from jaxbid.runtime import store

    if not store.is_open():
        store.enable_cache()
