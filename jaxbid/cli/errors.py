"""How a command ends. Bad usage and bad input are a `ValueError`, as in the library."""

from enum import IntEnum


class Exit(IntEnum):
    SUCCESS = 0
    FAILED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130


class RestorationFailed(Exception):
    """The input was fine, but no result could be computed or stored."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status
