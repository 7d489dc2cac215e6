"""Every line for a terminal goes through here, so that no name or header can act on it."""

import sys
from typing import TextIO

from jaxbid.report import printable


def say(line: str) -> None:
    """A result, on standard output."""
    _write(sys.stdout, line)


def report(sentence: str) -> None:
    """An error or a note, on standard error."""
    _write(sys.stderr, f"jaxbid: {sentence}")


def _write(stream: TextIO, line: str) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
