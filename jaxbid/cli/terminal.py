"""Everything shown on a terminal goes through here, so that no name or header can act on it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from jaxbid.files.caller import Progress
from jaxbid.report.text import printable


def say(line: str) -> None:
    """A result, on standard output."""
    _write(sys.stdout, line)


def report(sentence: str) -> None:
    """An error or a note, on standard error."""
    _write(sys.stderr, f"jaxbid: {sentence}")


def _write(stream: TextIO, line: str) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Progress | None]:
    """A bar that vanishes when done; None off a terminal, where nobody is watching."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[what]}", markup=False),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(printable(label), total=1.0, what="starting")
        yield lambda fraction, what: bar.update(task, completed=fraction, what=printable(what))
