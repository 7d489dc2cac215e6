"""Whether programs are being compiled, for a progress display. It does not load JAX."""

from collections.abc import Iterator
from contextlib import contextmanager

_builds: set[object] = set()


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
