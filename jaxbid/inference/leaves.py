"""Addressing a pytree's leaves by name, such as `"image.0.strength"`."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax

Tree = TypeVar("Tree")


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: Any) -> dict[str, Any]:
    """Every leaf, under the attributes and indices that lead to it."""
    return {_name(path): value for path, value in jax.tree.leaves_with_path(tree)}


def replace_leaves(tree: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy of `tree` with the named leaves replaced."""
    known = named_leaves(tree)
    for name in values:
        if name not in known:
            raise ValueError(f"There is no number called {name!r}; there are {', '.join(known)}.")
    return jax.tree.map_with_path(lambda path, value: values.get(_name(path), value), tree)
