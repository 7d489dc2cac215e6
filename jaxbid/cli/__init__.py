"""The `jaxbid` command. Heavy libraries are imported where they are used, to keep its start quick."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jaxbid.cli.terminal import Exit, report
from jaxbid.restore import RestorationFailed

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    from jaxbid.cli.arguments import parse

    try:
        with _termination_as_interrupt():
            parsed = parse(arguments)
            # Only now, since this loads NumPy, which `--help` does not need.
            from jaxbid.io.spelling import spelling_flags

            if parsed.command == "demo":
                from jaxbid.cli.demo import run
            else:
                from jaxbid.cli.deblur import run
            with spelling_flags():
                return run(parsed)
    except SystemExit as finished:  # --help and --version
        return int(finished.code or 0)
    except ValueError as error:
        report(str(error))
        return Exit.BAD_INPUT
    except RestorationFailed as error:
        report(str(error))
        return Exit.FAILED
    except KeyboardInterrupt as interrupt:
        report(str(interrupt) or "Interrupted; no partial file was left.")
        if arguments is None:
            # As a program, do not wait for the compilations that other threads have begun.
            os._exit(Exit.INTERRUPTED)
        return Exit.INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more on leaving, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.FAILED
    except OSError as error:
        report(f"{error.filename or 'The output'} cannot be used ({error.strerror}).")
        return Exit.BAD_INPUT


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Job schedulers stop a process with SIGTERM, which should clean up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
