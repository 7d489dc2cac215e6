"""Named algorithms, as values."""

from collections.abc import Callable
from typing import Any

from jaxbid.presets.default import auto, best, fast, fluorescence, own, richardson_lucy
from jaxbid.presets.experts import SUFFIX
from jaxbid.presets.papers import PAPERS
from jaxbid.presets.preset import Preset

__all__ = ["get", "names"]

_PRESETS: dict[str, Callable[..., Preset]] = {
    "auto": auto,
    "best": best,
    "fast": fast,
    "fluorescence": fluorescence,
    "richardson-lucy": richardson_lucy,
    **PAPERS,
}


def names() -> tuple[str, ...]:
    """What `deconvolve` accepts as its `model`."""
    return tuple(_PRESETS)


def get(name: str, **options: Any) -> Preset:
    """A preset, to read, change or hand to `deconvolve`. The manual lists each one's options.

    The name of a file from `learn_prior` gives the default with that prior for its last step.
    """
    if name.endswith(SUFFIX):
        return own(name, **options)
    if name not in _PRESETS:
        raise ValueError(
            f"Unknown model {name!r}; choose from {', '.join(_PRESETS)}, or name a prior's file."
        )
    return _PRESETS[name](**options)
