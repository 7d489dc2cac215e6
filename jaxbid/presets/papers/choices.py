"""Options that name one of a few values."""

from collections.abc import Mapping
from typing import TypeVar

Value = TypeVar("Value")


def choose(option: str, name: str, values: Mapping[str, Value]) -> Value:
    if name not in values:
        raise ValueError(f"Unknown {option} {name!r}; choose from {', '.join(values)}.")
    return values[name]
