"""The options that `restore_file` and the command have besides those of every restoration."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from jaxtyping import Shaped

import jaxbid
from jaxbid import io
from jaxbid.io.spelling import option
from jaxbid.restore.options import (
    Check,
    Options,
    Unusable,
    as_list,
    as_number,
    as_whole,
    checked,
    positive,
    sides_up_to,
    switch,
    whole_from,
)

_LEAST_MEMORY = 1e9
_EXCLUSIVE = (("psf", "psf_size"), ("force", "resume"), ("workers", "scheduler"))


def check_name(keyword: str, value: Any) -> str:
    """The text of a path."""
    return checked(keyword, value, _name)


def _name(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise Unusable("is not the name of a file")
    return os.fsdecode(value)


def _address(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise Unusable("is not an address such as tcp://head:8786")
    return value


def _region(value: Any) -> tuple[int, ...]:
    listed = as_list(value.replace(" ", "") if isinstance(value, str) else value)
    box = tuple(number for each in listed if (number := as_whole(each)) is not None)
    if len(listed) != 4 or len(box) != 4 or min(box) < 0 or min(box[2:]) < 1:
        raise Unusable("is not X,Y,WIDTH,HEIGHT in whole pixels from the top left, such as 300,120,400,400")
    return box


def _memory(value: Any) -> float:
    """In bytes."""
    if not isinstance(value, str):
        limit = as_number(value)
    elif size := re.fullmatch(r"(\d+\.?\d*) ?([MGT])(I?)B?", value.upper()):
        limit = float(size[1]) * (1024 if size[3] else 1000) ** ("MGT".index(size[2]) + 2)
    else:
        limit = None
    if limit is None or not math.isfinite(limit):
        raise Unusable("is not a size such as 1500MB, 4GB or 4GiB")
    if limit < _LEAST_MEMORY:
        raise Unusable("is less than the 1GB that a restoration needs")
    return limit


def _axes(value: Any) -> str:
    axes = value.upper() if isinstance(value, str) else ""
    if "X" not in axes or not set(axes) <= set("TZCYX") or any(axes.count(axis) > 1 for axis in "ZYX"):
        raise Unusable("is not a list of axes such as YX, ZYX, TYXC or TZCYX")
    return axes


def _file_or_array(value: Any) -> Path | Shaped[np.ndarray, "..."]:
    if isinstance(value, str | os.PathLike):
        return Path(_name(value))
    try:
        array = np.asarray(value)
    except ValueError:  # Rows of unequal length.
        array = np.empty(0)
    if array.dtype.kind not in "biuf" or not array.ndim or not array.size:
        raise Unusable("is neither the name of a file nor an array of real numbers")
    return array


def _mask(value: Any) -> Path | Shaped[np.ndarray, "..."] | Literal["none"]:
    is_word = isinstance(value, str) and value == "none" and not Path(value).is_file()
    return "none" if is_word else _file_or_array(value)


def _noise(value: Any) -> float | Path | Shaped[np.ndarray, "..."]:
    return _file_or_array(value) if as_number(value) is None else positive(value)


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


@dataclass(frozen=True, eq=False)
class FileOptions(Options):
    """Checked as far as they can be without opening a file. `region` is X, Y, width and height."""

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
    raw_psf: bool = False
    noise_std: float | Path | Shaped[np.ndarray, "*noise"] | None = None
    mask: Path | Shaped[np.ndarray, "*mask"] | Literal["none"] | None = None
    axes: str | None = None
    series: int | None = None
    memory_limit: float | None = None
    workers: int | None = None
    scheduler: str | None = None
    # As they came, for the commands that a report offers.
    given: Mapping[str, Any] = field(default_factory=dict)

    CHECKS: ClassVar[dict[str, Check]] = {
        **{name: check for name, check in Options.CHECKS.items() if name != "uncertainty"},
        **dict.fromkeys(("save_psf", "std", "plot"), _name),
        **dict.fromkeys(("float", "force", "resume", "burst", "raw_psf"), switch),
        "psf": _psfs,
        "psf_size": sides_up_to(io.MAX_PSF_SIZE),
        "region": _region,
        "clip_level": positive,
        "noise_std": _noise,
        "mask": _mask,
        "axes": _axes,
        "series": whole_from(0),
        "memory_limit": _memory,
        "workers": whole_from(1),
        "scheduler": _address,
    }

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "FileOptions":
        values = cls.values(given)
        for first, second in _EXCLUSIVE:
            if values.get(first) and values.get(second):
                raise ValueError(f"{option(second)} is not allowed together with {option(first)}.")
        options = cls(
            as_float=values.pop("float", False), uncertainty="std" in values, given=dict(given), **values
        )
        for name in filter(values.get, ("psf", "burst")):
            options.refuse_steering(name)
        return options

    @property
    def input_files(self) -> list[Path]:
        named = (*self.psf, self.mask, self.noise_std)
        return [io.file_of(Path(each)) for each in named if isinstance(each, str | Path)]
