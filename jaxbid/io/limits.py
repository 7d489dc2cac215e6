"""How large an input may be, checked against a file's header before its pixels are decoded."""

import math
import os
from collections.abc import Sequence

import numpy as np

from jaxbid.io.errors import Refusal

MAX_SAMPLES = 2**30
MAX_AXES = 6
MAX_PSF_SIZE = 1025
MAX_TABLE_BYTES = 64 * 2**20

# Beside the file's own samples, a restoration holds at least its input and its result in float32.
_WORKING_BYTES_PER_SAMPLE = 8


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
