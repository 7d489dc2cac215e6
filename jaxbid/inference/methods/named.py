"""Arguments that take either an object or the name of its class."""

from collections.abc import Mapping
from typing import TypeVar

from jaxbid.model.numbers import validating

Kind = TypeVar("Kind")


@validating
def by_name(what: str, value: str | Kind, base: type, classes: Mapping[str, type[Kind]]) -> Kind:
    if isinstance(value, str) and value in classes:
        return classes[value]()
    if isinstance(value, str) or not isinstance(value, base):
        raise ValueError(f"Unknown {what} {value!r}; choose from {', '.join(classes)}.")
    return value
