"""What the command shows: its lines, its progress bar and its exit status.

Every line goes through here, so that no name or header can act on the terminal.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import TextIO

from jaxbid.report import printable
from jaxbid.runtime.progress import Report, is_compiling


class Exit(IntEnum):
    SUCCESS = 0
    FAILED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130


def say(line: str) -> None:
    """A result, on standard output."""
    _write(sys.stdout, line)


def report(sentence: str) -> None:
    """An error or a note, on standard error."""
    _write(sys.stderr, f"jaxbid: {sentence}")


def _write(stream: TextIO, line: str) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


_TICK = 0.1


class Pace:
    """The time left, at the speed of the later half of the work so far. Compiling does not count as work.

    Each kind of step has a speed of its own, so earlier kinds count only until this one has shown it.
    """

    def __init__(self) -> None:
        self._worked, self._is_compiling, self._marks = 0.0, False, [(0.0, 0.0)]
        self._step, self._step_began = "", (0.0, 0.0)

    def tick(self, seconds: float, *, compiling: bool) -> None:
        self._worked += 0 if compiling else seconds
        self._is_compiling = compiling

    def reach(self, fraction: float, step: str = "") -> None:
        if step != self._step:
            self._step, self._step_began = step, (fraction, self._worked)
        if fraction > self._marks[-1][0]:
            self._marks.append((fraction, self._worked))

    def left(self) -> float | None:
        """In seconds, once there is enough to go by."""
        done, now = self._marks[-1]
        before, then = next(mark for mark in reversed(self._marks) if mark[0] <= done / 2)
        if before < self._step_began[0] < done and now - self._step_began[1] >= 1:
            before, then = self._step_began
        if now - then < 1:
            return None
        expected = (1 - done) * (now - then) / (done - before)
        # It counts down between two reports, but a step that is overdue is not nearly over.
        return max(expected - (self._worked - now), expected / 2)

    def in_words(self) -> str:
        if self._is_compiling:
            return "compiling, which later runs skip"
        if (left := self.left()) is None:
            return ""
        for unit, seconds in (("h", 3600), ("min", 60)):
            if left > 2 * seconds:
                return f"about {left / seconds:.0f} {unit} left"
        return f"about {max(left, 1):.0f} s left"


@contextmanager
def progress_bar(label: str) -> Iterator[Report | None]:
    """A bar that vanishes when done; None off a terminal, where nobody is watching."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[what]}", markup=False),
        progress.TextColumn("{task.fields[pace]}", markup=False, style="dim"),
    )
    bar = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(printable(label), total=1.0, what="starting", pace="")
    pace, is_over = Pace(), threading.Event()

    def keep_time() -> None:
        last = time.monotonic()
        while not is_over.wait(_TICK):
            pace.tick((now := time.monotonic()) - last, compiling=is_compiling())
            bar.update(task, pace=pace.in_words())
            last = now

    def update(fraction: float, what: str) -> None:
        pace.reach(fraction, what)
        bar.update(task, completed=fraction, what=printable(what))

    with bar:
        threading.Thread(target=keep_time, daemon=True).start()
        try:
            yield update
        finally:
            is_over.set()
