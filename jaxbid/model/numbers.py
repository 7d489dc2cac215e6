"""Numbers as pytree leaves: converting and checking them, naming them, and finding those of a function."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.operators.space import Shape

# NumPy arrays until a fit is traced, which spares compiling anything while a model is built.
# Arithmetic meets them only once they are traced, which is what a static checker is told.
if TYPE_CHECKING:
    Number = Float[Array, "..."]
else:
    Number = Float[Array | np.ndarray | np.floating, "..."]
Real = float | int
Declaring = TypeVar("Declaring")


def validating(declaring: Declaring) -> Declaring:
    """Mark a function or a class that checks its own arguments, in better words than a type checker's."""
    function: Any = declaring.__init__ if isinstance(declaring, type) else declaring
    function.__no_type_check__ = True
    return declaring


def leaf(value: Any) -> Any:
    """A float array, so that a new value neither compiles again nor hides from `vmap` and `grad`."""
    return value if value is None or isinstance(value, jax.Array) else stacked(value)


def stacked(values: Any) -> Any:
    """A `leaf` from nested lists, whose items may be traced."""
    try:
        return np.asarray(values, float)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return jnp.asarray(values) * 1.0


def tables(factors: Mapping[str, Any] | None) -> dict[str, Number]:
    """Convert an `anneal` argument."""
    return {name: leaf(values) for name, values in (factors or {}).items()}


def require(name: str, value: Any, low: Real, high: Real = np.inf, *, allow_low: bool = False) -> None:
    """Refuse a concrete number outside its range. Traced numbers cannot be checked."""
    if isinstance(value, np.ndarray):
        above = value >= low if allow_low else value > low
        if not np.all(above & (value <= high) & np.isfinite(value)):
            bounds = f"{'at least' if allow_low else 'above'} {low:g}"
            bounds += f" and at most {high:g}" if np.isfinite(high) else " and finite"
            raise ValueError(f"{name} must be {bounds}, but is {value}.")


Tree = TypeVar("Tree")


def name_of_path(path: Any, prefix: str = "") -> str:
    """A leaf's name, such as `"image.0.strength"`."""
    return ".".join(filter(None, (prefix, jax.tree_util.keystr(path, simple=True, separator="."))))


def named_leaves(tree: Any) -> dict[str, Any]:
    """Every leaf, under the attributes and indices that lead to it."""
    return {name_of_path(path): value for path, value in jax.tree.leaves_with_path(tree)}


def replace_leaves(tree: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy of `tree` with the named leaves replaced."""
    known = named_leaves(tree)
    for name in values:
        if name not in known:
            raise ValueError(f"There is no number called {name!r}; there are {', '.join(known)}.")
    return jax.tree.map_with_path(lambda path, value: values.get(name_of_path(path), value), tree)


def split(function: Any, whole: Callable[[Any], bool] = lambda part: False) -> tuple[Any, Any]:
    """The numbers of a function that is a pytree, such as an Equinox module, and the rest of it.

    The parts for which `whole` is true go with the numbers, undivided.
    """
    return eqx.partition(
        function, lambda part: whole(part) or eqx.is_array(part) or isinstance(part, float), is_leaf=whole
    )


def joined(numbers: Any, rest: Any) -> Any:
    """Undo `split`."""
    return jax.tree.map(
        lambda kept, number: number if kept is None else kept, rest, numbers, is_leaf=_is_none
    )


def _is_none(part: Any) -> bool:
    return part is None


def traced(
    function: Callable[..., Any], shapes: Sequence[Shape], dtype: jnp.dtype, owner: str, like: Any = None
) -> tuple[list[Any], Callable[..., Array]]:
    """The numbers that `function` reads, and the rest of it, which no later change to it can reach.

    That is called as `program(numbers, *arrays)`. Under `shard_map`, those arrays must vary as `like` does.
    """
    try:
        with jax.default_matmul_precision("highest"):
            # JAX would remember a trace of `function` itself, whatever has changed since.
            closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(
                *(
                    jax.ShapeDtypeStruct(shape, dtype) if like is None else jnp.zeros_like(like, dtype, shape)
                    for shape in shapes
                )
            )
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(f"The function of {owner} must be written in JAX, not in NumPy or SciPy.") from error
    jaxpr = closed.jaxpr
    # Indices stay inside, so that `jax.grad` accepts a whole model.
    numbers, indices = eqx.partition(
        [each if isinstance(each, jax.Array) else np.asarray(each) for each in closed.consts],
        lambda each: isinstance(each, jax.core.Tracer) or eqx.is_inexact_array(each),
    )

    def program(numbers: list[Any], *arrays: Any) -> Array:
        constants = list(map(as_type_of, eqx.combine(numbers, indices), jaxpr.constvars))
        return jax.core.eval_jaxpr(jaxpr, constants, *map(as_type_of, arrays, jaxpr.invars))[0]

    return numbers, program


def as_type_of(value: Any, variable: Any) -> Array:
    return jnp.asarray(value, variable.aval.dtype)


def is_linear(one: Any, two: Any, mixed: Any) -> bool:
    """Whether these can be f(a), f(b) and f(a - 2b) of a linear f."""
    one, two, mixed = map(np.asarray, (one, two, mixed))
    return bool(
        np.isfinite(mixed).all() and np.abs(one - 2 * two - mixed).max() <= 1e-2 * np.abs(mixed).max()
    )
