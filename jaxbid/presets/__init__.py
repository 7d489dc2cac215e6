"""Named algorithms, as values."""

from collections.abc import Callable
from typing import Any

from jaxbid.presets.default import auto, fluorescence
from jaxbid.presets.papers import PAPERS
from jaxbid.presets.preset import Preset

__all__ = ["get", "names"]

_PRESETS: dict[str, Callable[..., Preset]] = {"auto": auto, "fluorescence": fluorescence, **PAPERS}


def names() -> tuple[str, ...]:
    """What `deconvolve` accepts as its `model`."""
    return tuple(_PRESETS)


def get(name: str, **options: Any) -> Preset:
    """A preset, to read, change or hand to `deconvolve`. The manual lists each one's options."""
    if name not in _PRESETS:
        raise ValueError(f"Unknown model {name!r}; choose from {', '.join(_PRESETS)}.")
    return _PRESETS[name](**options)
