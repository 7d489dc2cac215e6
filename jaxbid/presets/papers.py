"""The presets of the five papers, by name."""

from collections.abc import Callable

from jaxbid.presets.preset import Preset

PAPERS: dict[str, Callable[..., Preset]] = {}
