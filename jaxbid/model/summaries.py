"""Short descriptions of declarations and results, for a terminal or a notebook."""

import abc
import dataclasses
import html
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.core
import numpy as np

from jaxbid.model.numbers import joined
from jaxbid.model.penalties import Custom
from jaxbid.model.priors.base import FilterFunction
from jaxbid.model.priors.filtered import Prior
from jaxbid.model.priors.partitions import Spanning, name_of
from jaxbid.operators.linear import NamedFilters

# More numbers than this are shown by their shape, and more items are counted.
_NUMBERS, _ITEMS = 3, 6
_LONGEST = 200


class AbstractSummarized(eqx.Module):
    """Prints as a few labelled rows. `equinox.tree_pprint` still shows all of it."""

    @abc.abstractmethod
    def _rows(self) -> dict[str, str]: ...

    def __repr__(self) -> str:
        rows = self._cut_rows()
        width = max(map(len, rows))
        return "\n".join([type(self).__name__, *(f"  {name:{width}}  {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        cells = (
            f'<tr><th>{html.escape(name)}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
            for name, text in self._cut_rows().items()
        )
        return f"<table><caption>{html.escape(type(self).__name__)}</caption>{''.join(cells)}</table>"

    def _cut_rows(self) -> dict[str, str]:
        return {
            name: text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"
            for name, text in self._rows().items()
        }


def brief(value: Any) -> str:
    """One line. Leaves may be anything, since JAX's transformations put anything there."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _array(value)
    if isinstance(value, tuple | list | dict):
        items = (
            [f"{k}={brief(v)}" for k, v in value.items()]
            if isinstance(value, dict)
            else list(map(brief, value))
        )
        more = [f"and {len(items) - _ITEMS} more"] * (len(items) > _ITEMS)
        return f"[{', '.join(items[:_ITEMS] + more)}]"
    if isinstance(value, Custom | FilterFunction):
        return brief(joined(value.parameters, value.skeleton))
    if isinstance(value, NamedFilters | Spanning):
        return repr(value.name if isinstance(value, NamedFilters) else name_of(value))
    if isinstance(value, Prior):
        return _prior(value)
    if isinstance(value, eqx.Module):
        return _call(type(value).__name__, changed(value))
    if isinstance(value, float):
        return f"{value:.4g}"
    return (
        getattr(value, "__name__", type(value).__name__) if callable(value) else " ".join(repr(value).split())
    )


def changed(module: Any) -> dict[str, Any]:
    """Its fields, less those that are empty or at their defaults."""

    def is_usual(field: dataclasses.Field[Any], value: Any) -> bool:
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        if value is None or (isinstance(value, tuple | dict) and not value):
            return True
        if default is dataclasses.MISSING or default is None:
            return False
        return brief(value) == brief(np.asarray(default) if isinstance(value, np.ndarray) else default)

    pairs = ((field, getattr(module, field.name)) for field in dataclasses.fields(module) if field.init)
    return {field.name: value for field, value in pairs if not is_usual(field, value)}


def is_known(value: Any) -> TypeGuard[np.ndarray | jax.Array]:
    """Whether it is an array whose values can be read now."""
    return isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, jax.core.Tracer)


def sides(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def _array(value: Any) -> str:
    if not is_known(value):
        return f"traced {sides(value.shape)}".strip()
    if value.size > _NUMBERS or value.ndim > 1 or not jax.numpy.issubdtype(value.dtype, np.number):
        return f"{sides(value.shape)} array".strip()
    return brief(np.asarray(value).tolist())


def _call(name: str, arguments: dict[str, Any]) -> str:
    return f"{name}({', '.join(f'{key}={brief(value)}' for key, value in arguments.items())})"


def _prior(prior: Prior) -> str:
    usual = {"name": repr(prior.name), "group": "'response'", "regions": "'all'", "per_observation": "False"}
    shown = {key: value for key, value in changed(prior).items() if usual.get(key) != brief(value)}
    return _call(prior.name, shown)
