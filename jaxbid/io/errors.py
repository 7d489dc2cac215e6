"""What the user is told about a file: the one error, the limits on what is read, and shared notes."""

import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from jaxbid.io.spelling import option

MAX_SAMPLES = 2**30
MAX_AXES = 6
MAX_PSF_SIZE = 1025
MAX_TABLE_BYTES = 64 * 2**20
# Beside the file's own samples, a restoration holds at least its input and its result in float32.
_WORKING_BYTES_PER_SAMPLE = 8

_WIDENED = "became 8 bits per sample, as a restored image needs the shades in between."
_IS_QUIET = ContextVar("is_quiet", default=False)


class FileError(ValueError):
    """A file cannot be read or written; the message is one sentence that names it and the cause."""


class Refusal(Exception):
    """Raised where the file's name is not at hand, with the rest of the sentence: "is empty"."""


def reason(error: BaseException) -> str:
    """Another library's message, cut down to a clause."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0].split(". ")[0].rstrip(".")[:160]


class _MatchesWhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _IS_QUIET.get()


class _AnyWarning(Warning, metaclass=_MatchesWhileQuiet):
    """As the category of a filter, it matches every warning under `without_warnings`, and none elsewhere."""


@contextmanager
def without_warnings() -> Iterator[None]:
    """In this thread alone. Two that overlap in `catch_warnings` would silence the process for good."""
    token = _IS_QUIET.set(True)
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", None, _AnyWarning, None, 0))
    try:
        yield
    finally:
        _IS_QUIET.reset(token)
        with suppress(ValueError):
            filters.remove(entry)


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
        with without_warnings():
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


def describe_shape(shape: Sequence[int]) -> str:
    return "x".join(str(length) for length in shape)


def check_kind(shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse an array that is no image."""
    if dtype.kind not in "buif":
        kind = {"c": "complex numbers", "O": "Python objects", "V": "records"}.get(dtype.kind, "no numbers")
        raise Refusal(f"holds {kind}, but an image must be real numbers")
    if not shape:
        raise Refusal("holds a single number, not an image")
    if len(shape) > MAX_AXES:
        raise Refusal(f"has {len(shape)} axes, over the limit of {MAX_AXES}")
    if min(shape) <= 0:
        raise Refusal(f"has no pixels (its shape is {describe_shape(shape)})")


def check_header(shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse an array that is no image, or that is too large to restore in memory."""
    check_kind(shape, dtype)
    samples = math.prod(int(length) for length in shape)
    if samples > MAX_SAMPLES:
        raise Refusal(f"is too large: {describe_shape(shape)} is over the limit of {MAX_SAMPLES:,} samples")
    needed = samples * (dtype.itemsize + _WORKING_BYTES_PER_SAMPLE)
    if needed > _installed_memory():
        raise Refusal(
            f"is too large: {describe_shape(shape)} needs over {needed / 1e9:.1f} GB, "
            "more memory than this machine has"
        )


def check_series(series: int | None, count: int) -> None:
    if not count:
        raise Refusal("has no image")
    if (series or 0) >= count:
        held = "one image" if count == 1 else f"{count} images, counted from 0"
        raise Refusal(f"has {held}, so there is no series {series}")


def check_length(available: int, needed: int) -> None:
    if available < needed:
        raise Refusal(f"is truncated: it has {available:,} of {needed:,} bytes")


def _installed_memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return math.inf


def series_notes(series: int | None, count: int) -> tuple[str, ...]:
    note = f"Of the file's {count} images only the first was read; {option('series')} picks another."
    return (note,) if count > 1 and series is None else ()


def left_out_notes(names: Sequence[str]) -> tuple[str, ...]:
    return (f"The result leaves out the file's {', '.join(names)}.",) if names else ()


def widened_note(what: str) -> str:
    return f"The {what} {_WIDENED}"


def is_widened_note(note: str) -> bool:
    return note.endswith(_WIDENED)
