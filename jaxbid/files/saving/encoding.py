"""From a pytree to a description in JSON, and the arrays that it refers to.

A description is a string, a number, a boolean or null, which stands for itself; a list; or an object with one
of the keys `array`, `tuple`, `dict`, `class`, `type`, `penalty`, `function` and `own`.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np

from jaxbid.files.saving.classes import known_classes
from jaxbid.model.custom import Converted, Custom
from jaxbid.model.forward.linear import Linear
from jaxbid.model.priors.functions import FilterFunction


class Encoder:
    """Describes one pytree.

    Attributes:
        arrays: Those that the description refers to.
        own: The user's functions and classes, under the names by which it does.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.own: dict[str, Any] = {}
        self._known = known_classes()

    def describe(self, value: Any, place: str = "") -> Any:
        """`place` holds the attributes and the indices that lead to `value`."""

        def part(name: Any, item: Any) -> Any:
            return self.describe(item, f"{place}.{name}".removeprefix("."))

        if isinstance(value, jax.core.Tracer | Converted):
            raise ValueError(f"{place or 'It'} is traced; save it outside jit, vmap and grad.")
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value, place)
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in (list, tuple):
            items = [part(*each) for each in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if type(value) is dict and all(type(key) is str for key in value):
            return {"dict": {key: part(key, item) for key, item in value.items()}}
        if isinstance(value, Custom | FilterFunction):
            function = self.describe(eqx.combine(value.parameters, value.skeleton), place)
            return {"penalty" if isinstance(value, Custom) else "function": function}
        if isinstance(value, type):
            return {"type": self._class_name(value, place)}
        # Linear holds a traced function, which no file can.
        if isinstance(value, eqx.Module) and not isinstance(value, Linear):
            fields = {
                each.name: part(each.name, getattr(value, each.name)) for each in dataclasses.fields(value)
            }
            return {"class": self._class_name(type(value), place), "fields": fields}
        if not callable(value):
            raise TypeError(
                f"{place or 'It'} is of the type {type(value).__name__}, which cannot be saved. Models, "
                "methods, posteriors, their parts and arrays can, also in lists, tuples and dicts whose keys "
                "are strings."
            )
        numbers = [self._array(each, place) for each in jax.tree.leaves(value) if eqx.is_array(each)]
        return {"own": self._own_name(value, place), "numbers": numbers}

    def _array(self, value: Any, place: str) -> dict[str, Any]:
        if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biufc":
            raise TypeError(f"{place or 'It'} is an array of {value.dtype}, which cannot be saved.")
        name = str(len(self.arrays))
        self.arrays[name] = np.asarray(value)
        node = {"array": name, "jax": isinstance(value, jax.Array)}
        # A static field may hold a NumPy scalar, which can be hashed, but not an array.
        return node | {"scalar": True} if isinstance(value, np.generic) else node

    def _class_name(self, kind: type, place: str) -> Any:
        is_known = self._known.get(kind.__name__) is kind
        return kind.__name__ if is_known else {"own": self._own_name(kind, place), "numbers": []}

    def _own_name(self, thing: Any, place: str) -> str:
        """Its own if it has one that is not taken, and otherwise its place."""
        if earlier := [name for name, each in self.own.items() if each is thing]:
            return earlier[0]
        name = str(getattr(thing, "__name__", ""))
        name = name if name.isidentifier() and name not in self.own else place or "function"
        while name in self.own:
            name += "_"
        self.own[name] = thing
        return name
