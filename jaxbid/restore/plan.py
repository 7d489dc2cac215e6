"""All that is decided about one part of an image before its tiles are restored, as plain data."""

import dataclasses
import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxbid.annotations import Shape
from jaxbid.inference.posterior import Status
from jaxbid.measure.photons import Light
from jaxbid.measure.plane import Measurements
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.learned.survey import Survey
from jaxbid.restore.checking import Check
from jaxbid.restore.scene import Units
from jaxbid.restore.tiles import Tiling
from jaxbid.search.judge import Finalist, Forecast, Verdict


class Channel(NamedTuple):
    """What was found of one channel.

    Attributes:
        check: What its result is checked against.
        measured: What its stage takes its numbers from, if it takes any.
        black: The value that the stage sees as 0.
        inferred: What a declared stage has inferred on a sample, and all tiles then keep to.
    """

    check: Check
    measured: Measurements | None = None
    black: float = 0.0
    inferred: Mapping[str, Any] | None = None


class Plan(NamedTuple):
    """With the last stage of its preset, this is all that a worker or a resumed job needs.

    Attributes:
        noise: The standard deviation in the stage's units, unless the restoration itself infers it.
        canvas: The shape to which every tile is padded, if there is one.
        colours: The measurements of three channels that may be restored together.
        finds_spikes: Whether hot pixels are found and left out, and `screens` whether blank ones are.
        beam: Along each axis, the standard deviation of the Gaussian that the result is restored to.
    """

    verdict: Verdict
    units: Units
    tiling: Tiling
    noise: float | None
    has_std: bool
    channels: tuple[Channel, ...] = ()
    colours: Measurements | None = None
    canvas: Shape | None = None
    spacing: tuple[float, ...] | None = None
    wraps: bool = False
    strength: float = 1.0
    finds_spikes: bool = False
    screens: bool = False
    beam: tuple[float, ...] | None = None

    def to_bytes(self) -> bytes:
        """A NumPy archive. It is only for the same version, which a job's fingerprint sees to."""
        arrays: dict[str, Any] = {}
        outline = json.dumps(_encoded(self, arrays))
        np.savez(stream := io.BytesIO(), outline=outline, **arrays)
        return stream.getvalue()

    @staticmethod
    def from_bytes(content: bytes) -> "Plan | None":
        """None if it is damaged, since the work can be done again."""
        try:
            arrays = np.load(io.BytesIO(content))
            return _decoded(json.loads(str(arrays["outline"])), arrays)
        except (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile):
            return None


_RECORDS = (Plan, Channel, Check, Verdict, Finalist, Forecast, Units, Tiling)
_KINDS = {kind.__name__: kind for kind in (*_RECORDS, Light, Measurements, PSFGrid, ToneCurve, Survey)}


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    """Anything but a plain JSON value becomes its kind and its content."""
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := str(len(arrays))] = value
        return ["array" if isinstance(value, np.ndarray) else "scalar", name]
    if isinstance(value, Status):
        return ["Status", int(value)]
    if isinstance(value, Mapping):
        return ["dict", [_encoded(pair, arrays) for pair in value.items()]]
    if dataclasses.is_dataclass(value):
        items = [getattr(value, each.name) for each in dataclasses.fields(value)]
        return [type(value).__name__, [_encoded(each, arrays) for each in items]]
    return (
        [type(value).__name__, [_encoded(each, arrays) for each in value]]
        if isinstance(value, tuple)
        else value
    )


def _decoded(value: Any, arrays: Any) -> Any:
    match value:
        case ["array" | "scalar" as kind, name]:
            return arrays[name] if kind == "array" else arrays[name][()]
        case ["Status", number]:
            return Status(number)
        case [kind, items]:
            parts = tuple(_decoded(each, arrays) for each in items)
            return parts if kind == "tuple" else dict(parts) if kind == "dict" else _KINDS[kind](*parts)
    return value
