"""The one error that reading and writing raise, and the translation of everyone else's."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class FileError(ValueError):
    """A file cannot be read or written; the message is one sentence that names it and the cause."""


class Refusal(Exception):
    """Raised where the file's name is not at hand, with the rest of the sentence: "is empty"."""


def reason(error: BaseException) -> str:
    """Another library's message, cut down to a clause."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0].split(". ")[0].rstrip(".")[:160]


@contextmanager
def translated(path: Path, otherwise: str) -> Iterator[None]:
    """Turn whatever a codec raises into a `FileError`, and keep its chatter off the terminal.

    Decoders fail on damaged files with nearly every exception type, so all are caught;
    `otherwise` continues the sentence for those that say nothing more precise.
    """
    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    silencer = logging.NullHandler()
    for logger in loggers:
        logger.addHandler(silencer)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except FileError:
        raise
    except Refusal as refusal:
        raise FileError(f"{path} {refusal}.") from None
    except MemoryError:
        raise FileError(f"{path} does not fit in memory.") from None
    except Exception as error:
        raise FileError(f"{path} {otherwise} ({reason(error)}).") from error
    finally:
        for logger in loggers:
            logger.removeHandler(silencer)
