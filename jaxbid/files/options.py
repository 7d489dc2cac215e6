"""The options of `restore_file` and of the command, and the one check of both.

Each takes a Python value, or the text that follows its flag.
"""

import difflib
import math
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.io.annotations import Shaped
from jaxbid.io.spelling import option

_LEAST_MEMORY = 1e9
STRENGTHS = (0.25, 4.0)
_EXCLUSIVE = (
    ("psf", "psf_size"),
    ("force", "resume"),
    ("workers", "scheduler"),
    # These steer the search for the blur of one image.
    *((first, second) for first in ("psf", "burst") for second in ("region", "candidate")),
)


@dataclass(frozen=True, eq=False)
class Options:
    """Checked as far as they can be without opening a file. The manual says what each means."""

    # Text, since a `Path` drops the final slash that marks a folder.
    save_psf: str | None = None
    std: str | None = None
    plot: str | None = None
    as_float: bool = False
    force: bool = False
    resume: bool = False
    burst: bool = False
    # Each is a path, an array, a form, or text that names a file or a form.
    psf: tuple[Any, ...] = ()
    psf_size: int | tuple[int, ...] | None = None
    raw_psf: bool = False
    # A preset's name, a `Preset` or a `Model`.
    model: Any = "auto"
    boundary: Literal["unknown", "periodic"] | None = None
    noise_std: float | Path | Shaped[np.ndarray, "*noise"] | None = None
    clip_level: float | None = None
    mask: Path | Shaped[np.ndarray, "*mask"] | Literal["none"] | None = None
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    gamma: str | float = "auto"
    series: int | None = None
    memory_limit: float | None = None
    workers: int | None = None
    scheduler: str | None = None
    strength: float = 1.0
    # X, Y, width and height.
    region: tuple[int, ...] | None = None
    candidate: int = 1
    # As they came, for the commands that a report offers.
    given: Mapping[str, Any] = field(default_factory=dict)

    @property
    def input_files(self) -> list[Path]:
        named = (*self.psf, self.mask, self.noise_std)
        return [io.file_of(Path(each)) for each in named if isinstance(each, str | Path)]


class _Unusable(Exception):
    """Continues the sentence about a value: "is not a positive number"."""


def check_options(given: Mapping[str, Any]) -> Options:
    """`None` leaves an option at its default."""
    for name in given:
        if name not in _CHECKS:
            close = difflib.get_close_matches(name, [*_CHECKS, "progress"], n=1)
            advice = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(_CHECKS)}."
            raise ValueError(f"There is no option '{name}'; {advice}")
    values = {
        name: _checked(name, value, _CHECKS[name]) for name, value in given.items() if value is not None
    }
    if values.get("candidate") == 1:
        del values["candidate"]
    for first, second in _EXCLUSIVE:
        if values.get(first) and values.get(second):
            raise ValueError(f"{option(second)} is not allowed together with {option(first)}.")
    return Options(as_float=values.pop("float", False), given=dict(given), **values)


def check_name(keyword: str, value: Any) -> str:
    """The text of a path."""
    return _checked(keyword, value, _name)


def _checked(keyword: str, value: Any, check: Callable[[Any], Any]) -> Any:
    try:
        return check(value)
    except _Unusable as cause:
        shown = f"'{value}'" if isinstance(value, str) else " ".join(reprlib.repr(value).split())
        raise ValueError(f"{option(keyword)}: {shown} {cause}.") from None


def _switch(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise _Unusable("is neither True nor False")
    return bool(value)


def _choice(*words: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in words:
            raise _Unusable(f"is not one of {', '.join(words)}")
        return str(value)

    return check


def _name(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise _Unusable("is not the name of a file")
    return os.fsdecode(value)


def _address(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise _Unusable("is not an address such as tcp://head:8786")
    return value


def _as_number(value: Any) -> float | None:
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            return None
    value = np.asarray(value)[()] if getattr(value, "shape", None) == () else value
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def _as_whole(value: Any) -> int | None:
    if isinstance(value, str):
        return int(value) if value.isdecimal() else None
    return int(value) if isinstance(value, numbers.Integral) and not isinstance(value, bool) else None


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) else [value]


def _whole_from(least: int) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if (number := _as_whole(value)) is None or number < least:
            raise _Unusable(f"is not a whole number from {least} up")
        return number

    return check


def _positive(value: Any) -> float:
    if (number := _as_number(value)) is None or not 0 < number < math.inf:
        raise _Unusable("is not a positive number")
    return number


def _strength(value: Any) -> float:
    if (number := _as_number(value)) is None or not STRENGTHS[0] <= number <= STRENGTHS[1]:
        raise _Unusable(f"is not a number from {STRENGTHS[0]:g} (gentler) to {STRENGTHS[1]:g} (crisper)")
    return number


def _region(value: Any) -> tuple[int, ...]:
    listed = _as_list(value.replace(" ", "") if isinstance(value, str) else value)
    box = tuple(number for each in listed if (number := _as_whole(each)) is not None)
    if len(listed) != 4 or len(box) != 4 or min(box) < 0 or min(box[2:]) < 1:
        raise _Unusable("is not X,Y,WIDTH,HEIGHT in whole pixels from the top left, such as 300,120,400,400")
    return box


def _spacing(value: Any) -> tuple[float, ...]:
    sizes = tuple(_as_number(size) or 0.0 for size in _as_list(value))
    if not sizes or not all(0 < size < math.inf for size in sizes):
        raise _Unusable("is not a positive number for each axis")
    return sizes


def _psf_size(value: Any) -> int | tuple[int, ...]:
    listed = _as_list(value.lower().replace("x", ",") if isinstance(value, str) else value)
    sides = tuple(_as_whole(side) or 0 for side in listed)
    if not sides or not all(1 <= side <= io.MAX_PSF_SIZE for side in sides):
        raise _Unusable(f"is not a whole number from 1 to {io.MAX_PSF_SIZE}, or one per axis")
    return sides[0] if len(sides) == 1 else sides


def _memory(value: Any) -> float:
    """In bytes."""
    if not isinstance(value, str):
        limit = _as_number(value)
    elif size := re.fullmatch(r"(\d+\.?\d*) ?([MGT])(I?)B?", value.upper()):
        limit = float(size[1]) * (1024 if size[3] else 1000) ** ("MGT".index(size[2]) + 2)
    else:
        limit = None
    if limit is None or not math.isfinite(limit):
        raise _Unusable("is not a size such as 1500MB, 4GB or 4GiB")
    if limit < _LEAST_MEMORY:
        raise _Unusable("is less than the 1GB that a restoration needs")
    return limit


def _axes(value: Any) -> str:
    axes = value.upper() if isinstance(value, str) else ""
    if "X" not in axes or not set(axes) <= set("TZCYX") or any(axes.count(axis) > 1 for axis in "ZYX"):
        raise _Unusable("is not a list of axes such as YX, ZYX, TYXC or TZCYX")
    return axes


def _gamma(value: Any) -> str | float:
    if isinstance(value, str) and value in ("auto", "srgb", "linear"):
        return value
    if (number := _as_number(value)) is None or not 0 < number < math.inf:
        raise _Unusable("is not auto, srgb, linear or a positive exponent such as 2.2")
    from jaxbid.measure.tone import ToneCurve

    return ToneCurve.parse(number).label


def _file_or_array(value: Any) -> Path | Shaped[np.ndarray, "..."]:
    if isinstance(value, str | os.PathLike):
        return Path(_name(value))
    try:
        array = np.asarray(value)
    except ValueError:  # Rows of unequal length.
        array = np.empty(0)
    if array.dtype.kind not in "biuf" or not array.ndim or not array.size:
        raise _Unusable("is neither the name of a file nor an array of real numbers")
    return array


def _mask(value: Any) -> Path | Shaped[np.ndarray, "..."] | Literal["none"]:
    is_word = isinstance(value, str) and value == "none" and not Path(value).is_file()
    return "none" if is_word else _file_or_array(value)


def _noise(value: Any) -> float | Path | Shaped[np.ndarray, "..."]:
    return _file_or_array(value) if _as_number(value) is None else _positive(value)


def _psfs(value: Any) -> tuple[Any, ...]:
    """A list has one PSF for each channel, unless it spells out an array."""
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if is_list and not any(isinstance(each, list | tuple | numbers.Number) for each in value):
        return tuple(map(_psf, value))
    return (_psf(value),)


def _psf(value: Any) -> Any:
    if isinstance(value, str):
        return _name(value)
    # Only a caller who has loaded JAX can hold something that renders.
    is_form = hasattr(value, "render") and isinstance(value, jaxbid.AbstractForm)
    is_grid = hasattr(value, "grid") and isinstance(value, jaxbid.Varying)
    return value if is_form or is_grid else _file_or_array(value)


def _model(value: Any) -> Any:
    value = str(value) if isinstance(value, Path) else value
    if not isinstance(value, str):
        if not isinstance(value, jaxbid.Model | jaxbid.Preset):
            raise _Unusable("is not a preset's name, a Preset or a Model")
    elif value.endswith(".npz"):
        return jaxbid.presets.get(value)
    elif value != "auto" and value not in (names := jaxbid.presets.names()):
        raise ValueError(f"There is no model '{value}'; choose from {', '.join(names)}.")
    return value


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "save_psf": _name,
    "std": _name,
    "plot": _name,
    "float": _switch,
    "force": _switch,
    "resume": _switch,
    "burst": _switch,
    "psf": _psfs,
    "psf_size": _psf_size,
    "raw_psf": _switch,
    "model": _model,
    "boundary": _choice("unknown", "periodic"),
    "noise_std": _noise,
    "clip_level": _positive,
    "mask": _mask,
    "axes": _axes,
    "spacing": _spacing,
    "gamma": _gamma,
    "series": _whole_from(0),
    "memory_limit": _memory,
    "workers": _whole_from(1),
    "scheduler": _address,
    "strength": _strength,
    "region": _region,
    "candidate": _whole_from(1),
}
