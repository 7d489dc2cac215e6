"""How a message names an option: as a keyword of `restore_file`, or as a flag of the command."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_AS_FLAGS = ContextVar("as_flags", default=False)


@contextmanager
def spelling_flags(as_flags: bool = True) -> Iterator[None]:
    token = _AS_FLAGS.set(as_flags)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def spells_flags() -> bool:
    return _AS_FLAGS.get()


def option(keyword: str) -> str:
    """The keyword in backquotes, or its flag."""
    if not spells_flags():
        return f"`{keyword}`"
    return "-o" if keyword == "target" else f"--{keyword.replace('_', '-')}"


def setting(keyword: str, value: object = True) -> str:
    """`force=True` or `--force`; `axes='YX'` or `--axes YX`."""
    if not spells_flags():
        return f"{keyword}={value!r}"
    text = ",".join(map(str, value)) if isinstance(value, tuple) else value
    return option(keyword) if value is True else f"{option(keyword)} {text}"
