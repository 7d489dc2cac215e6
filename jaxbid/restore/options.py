"""How an image is to be restored, and the one check of each option, for every interface.

An option takes a Python value, or the text that follows its flag.
"""

import difflib
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

import jaxbid
from jaxbid.io.spelling import option
from jaxbid.measure.tone import ToneCurve

STRENGTHS = (0.25, 4.0)
_WIDEST_BEAM = 100

Check = Callable[[Any], Any]


class Unusable(Exception):
    """Continues the sentence about a value: "is not a positive number"."""


def checked(keyword: str, value: Any, check: Check) -> Any:
    try:
        return check(value)
    except Unusable as cause:
        shown = f"'{value}'" if isinstance(value, str) else " ".join(reprlib.repr(value).split())
        raise ValueError(f"{option(keyword)}: {shown} {cause}.") from None


def as_number(value: Any) -> float | None:
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            return None
    value = np.asarray(value)[()] if getattr(value, "shape", None) == () else value
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def as_whole(value: Any) -> int | None:
    if isinstance(value, str):
        return int(value) if value.isdecimal() else None
    value = np.asarray(value)[()] if getattr(value, "shape", None) == () else value
    return int(value) if isinstance(value, numbers.Integral) and not isinstance(value, bool) else None


def as_list(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) else [value]


def switch(value: Any) -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise Unusable("is neither True nor False")
    return bool(value)


def whole_from(least: int) -> Check:
    def check(value: Any) -> int:
        if (number := as_whole(value)) is None or number < least:
            raise Unusable(f"is not a whole number from {least} up")
        return number

    return check


def positive(value: Any) -> float:
    if (number := as_number(value)) is None or not 0 < number < math.inf:
        raise Unusable("is not a positive number")
    return number


def sides_up_to(most: float) -> Check:
    def check(value: Any) -> int | tuple[int, ...]:
        listed = as_list(value.lower().replace("x", ",") if isinstance(value, str) else value)
        sides = tuple(as_whole(side) or 0 for side in listed)
        if not sides or not all(1 <= side <= most for side in sides):
            limit = f"to {most}" if math.isfinite(most) else "up"
            raise Unusable(f"is not a whole number from 1 {limit}, or one per axis")
        return sides[0] if len(sides) == 1 else sides

    return check


def _level(value: Any) -> float:
    if (number := as_number(value)) is None or math.isnan(number):
        raise Unusable("is not a number")
    return number


def _finite(value: Any) -> float:
    if math.isinf(number := _level(value)):
        raise Unusable("is not a finite number")
    return number


def _resolution(value: Any) -> float:
    if (number := as_number(value)) is None or not 0 < number <= _WIDEST_BEAM:
        raise Unusable(f"is not a full width at half height, in pixels, above 0 and up to {_WIDEST_BEAM}")
    return number


def _boundary(value: Any) -> str:
    if not isinstance(value, str) or value not in ("unknown", "periodic"):
        raise Unusable("is not one of unknown, periodic")
    return str(value)


def _strength(value: Any) -> float:
    if (number := as_number(value)) is None or not STRENGTHS[0] <= number <= STRENGTHS[1]:
        raise Unusable(f"is not a number from {STRENGTHS[0]:g} (gentler) to {STRENGTHS[1]:g} (crisper)")
    return number


def _slices(value: Any) -> tuple[slice, ...]:
    parts = tuple(as_list(value))
    if not all(isinstance(part, slice) and part.step in (None, 1) for part in parts):
        raise Unusable("is not slices without steps, such as np.s_[100:400, 50:350]")
    return parts


def _spacing(value: Any) -> tuple[float, ...]:
    sizes = tuple(as_number(size) or 0.0 for size in as_list(value))
    if not sizes or not all(0 < size < math.inf for size in sizes):
        raise Unusable("is not a positive number for each axis")
    return sizes


def _curves(value: Any) -> dict[ToneCurve, float] | None:
    if isinstance(value, str) and value == "auto":
        return None
    try:
        odds = value.items() if isinstance(value, Mapping) else [(value, 1.0)]
        curves = {ToneCurve.parse(as_number(curve) or curve): positive(each) for curve, each in odds}
    except (ValueError, Unusable):
        curves = None
    if not curves:
        if isinstance(value, Mapping):
            raise Unusable("does not give tone curves with positive odds")
        raise Unusable("is not auto, srgb, linear or an exponent from 0.1 to 10, such as 2.2")
    return curves


def _model(value: Any) -> Any:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(value, str):
        if value.endswith(".npz"):
            jaxbid.presets.get(value)
        elif value != "auto" and value not in (names := jaxbid.presets.names()):
            raise ValueError(f"There is no model '{value}'; choose from {', '.join(names)}.")
        return value
    if not isinstance(value, jaxbid.Model | jaxbid.Preset):
        raise Unusable("is not a preset's name, a Preset or a Model")
    is_preset = isinstance(value, jaxbid.Preset)
    for model in (
        [each.model for each in value.stages if isinstance(each, jaxbid.Stage)] if is_preset else [value]
    ):
        if (
            not (model.is_convolution or isinstance(model.psf, jaxbid.Varying))
            or model.channel_axis is not None
        ):
            raise ValueError("deconvolve runs one blur on each channel; give any other model to fit.")
    return value


@dataclass(frozen=True, eq=False)
class Options:
    """Checked as far as they can be without the image. `deconvolve` says what each means."""

    # A preset's name or a prior's file, a `Preset` or a `Model`.
    model: Any = "auto"
    psf_size: int | tuple[int, ...] | None = None
    boundary: Literal["unknown", "periodic"] | None = None
    uncertainty: bool = False
    strength: float = 1.0
    candidate: int = 1
    resolution: float | None = None
    background: float | None = None
    iterations: int | None = None
    # These take the place of what a source says of itself, and reach the pipeline through the `Image`.
    region: tuple[Any, ...] | None = None
    spacing: tuple[float, ...] | None = None
    clip_level: float | None = None
    # The odds of each tone curve, or None if they are to be inferred.
    gamma: Mapping[ToneCurve, float] | None = None

    CHECKS: ClassVar[dict[str, Check]] = {
        "model": _model,
        "psf_size": sides_up_to(math.inf),
        "boundary": _boundary,
        "uncertainty": switch,
        "strength": _strength,
        "candidate": whole_from(1),
        "resolution": _resolution,
        "background": _finite,
        "iterations": whole_from(1),
        "region": _slices,
        "spacing": _spacing,
        "clip_level": _level,
        "gamma": _curves,
    }

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        return cls(**cls.values(given))

    @classmethod
    def values(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """`None` leaves an option at its default."""
        for name in given:
            if name not in cls.CHECKS:
                close = difflib.get_close_matches(name, [*cls.CHECKS, "progress"], n=1)
                advice = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(cls.CHECKS)}."
                raise ValueError(f"There is no option '{name}'; {advice}")
        return {
            name: checked(name, each, cls.CHECKS[name]) for name, each in given.items() if each is not None
        }

    @cached_property
    def preset(self) -> Any:
        """Only this loads JAX."""
        from jaxbid.presets.declared import preset_of, with_iterations

        preset = jaxbid.presets.get(self.model) if isinstance(self.model, str) else self.model
        preset = preset_of(preset) if isinstance(preset, jaxbid.Model) else preset
        return preset if self.iterations is None else with_iterations(preset, self.iterations)

    @property
    def model_name(self) -> str:
        """Without the folder of a learned prior."""
        return Path(self.model).name if isinstance(self.model, str) else "declared"

    @property
    def declared_psf(self) -> Any:
        """The known PSF of a model that has one."""
        if isinstance(self.model, str) or (last := self.preset.stages[-1]).keeps_psf:
            return None
        return None if isinstance(last.model.psf, jaxbid.PSF) else last.model.psf

    @property
    def wraps(self) -> bool:
        return (self.boundary or getattr(self.model, "boundary", None)) == "periodic"

    @property
    def is_steered(self) -> bool:
        """Whether the user has influenced which PSF is found."""
        return self.region is not None or self.candidate > 1

    def refuse_steering(self, other: str) -> None:
        """These are for the search for the blur of one image."""
        if self.is_steered:
            name = "region" if self.region is not None else "candidate"
            raise ValueError(f"{option(name)} is not allowed together with {option(other)}.")
