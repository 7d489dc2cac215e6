"""From a description that anyone may have written back to a pytree, whose parts are checked as it grows."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbid.files.saving.classes import known_classes
from jaxbid.model.arguments import allows
from jaxbid.model.custom import as_penalty
from jaxbid.model.priors.functions import FilterFunction


class Decoder:
    """Builds one pytree from `arrays` and the caller's `own` code. Any flaw is a `ValueError`."""

    def __init__(self, arrays: dict[str, np.ndarray], own: Mapping[str, Any]) -> None:
        self._arrays, self._own, self._known = arrays, own, known_classes()

    def build(self, node: Any) -> Any:
        match node:
            case None | bool() | int() | float() | str():
                return node
            case list():
                return [self.build(each) for each in node]
            case {"tuple": list(items)}:
                return tuple(map(self.build, items))
            case {"dict": dict(items)}:
                return {key: self.build(each) for key, each in items.items()}
            case {"array": str(name), "jax": bool(is_jax)} if name in self._arrays:
                # Each is used once, so that a small file cannot ask for much memory.
                array = self._arrays.pop(name)
                if node.get("scalar"):
                    return array[()]
                keeps_type = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
                return jnp.asarray(array) if is_jax and keeps_type else array
            case {"penalty": function}:
                return as_penalty(self._function(function))
            case {"function": function}:
                return FilterFunction(self._function(function))
            case {"type": name}:
                return self._class(name)
            case {"class": name, "fields": dict(fields)}:
                return self._module(
                    self._class(name), {key: self.build(each) for key, each in fields.items()}
                )
            case {"own": str(name), "numbers": list(numbers)} if name in self._own:
                return _with_numbers(name, self._own[name], self.build(numbers))
        raise ValueError("its description is damaged")

    def _function(self, node: Any) -> Any:
        if not callable(function := self.build(node)) or isinstance(function, type):
            raise ValueError(f"it needs a function where it is given the type {type(function).__name__}")
        return function

    def _class(self, name: Any) -> type:
        if isinstance(name, str) and name not in self._known:
            raise ValueError(f"it holds the class {name[:60]!r}, which this version of jaxbid lacks")
        if not isinstance(kind := self._known[name] if isinstance(name, str) else self.build(name), type):
            raise ValueError(f"it needs a class where it is given the type {type(kind).__name__}")
        return kind

    def _module(self, kind: type, values: dict[str, Any]) -> Any:
        """As JAX builds one, from its fields; but then with the checks that follow its constructor."""
        if not issubclass(kind, eqx.Module):
            raise ValueError(f"{kind.__name__} is no Equinox module")
        module, fields = object.__new__(kind), {each.name: each for each in dataclasses.fields(kind)}
        if unknown := values.keys() - fields.keys():
            raise ValueError(
                f"its {kind.__name__} has the field {min(unknown)[:60]!r}, which this version lacks"
            )
        for name, field in fields.items():
            value = values[name] if name in values else _default(kind, field)
            if self._known.get(kind.__name__) is kind and not allows(field.type, value):
                raise ValueError(f"the {name} of its {kind.__name__} is of the wrong kind")
            object.__setattr__(module, name, value)
        for base in kind.__mro__:
            if "__check_init__" in vars(base):
                vars(base)["__check_init__"](module)
        return module


def _default(kind: type, field: dataclasses.Field[Any]) -> Any:
    """For a field that was added after the file was written."""
    value = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if value is dataclasses.MISSING:
        raise ValueError(f"its {kind.__name__} lacks the field {field.name!r}")
    return field.metadata.get("converter", lambda same: same)(value)


def _with_numbers(name: str, thing: Any, numbers: list[Any]) -> Any:
    """The caller's function, with the arrays that were saved in place of those that it has as a pytree."""
    arrays, rest = eqx.partition(thing, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if not all(map(eqx.is_array, numbers)) or list(map(np.shape, leaves)) != list(map(np.shape, numbers)):
        raise ValueError(f"what was given as {name!r} holds other arrays than what was saved")
    return eqx.combine(jax.tree.unflatten(structure, numbers), rest) if numbers else thing
