"""What a progress display is told: how much is done, and whether programs are being compiled.

This does not load JAX.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Takes the share of the work that is done, and a few words on it.
Report = Callable[[float, str], Any]

_builds: set[object] = set()


def for_part(report: Report, number: int, count: int) -> Report:
    """That of one of several like parts of the work."""
    if count == 1:
        return report
    return lambda fraction, what: report((number + fraction) / count, f"{number + 1} of {count}: {what}")


def between(report: Report, start: float, stop: float) -> Report:
    """That of a step which takes the work from one share to another."""
    return lambda done, what: report(start + (stop - start) * done, what)


@contextmanager
def compiling() -> Iterator[None]:
    _builds.add(build := object())
    try:
        yield
    finally:
        _builds.discard(build)


def is_compiling() -> bool:
    """On any thread."""
    return bool(_builds)
