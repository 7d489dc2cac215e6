"""Checking the arguments of a declaration against its annotations, in words that name the mistake."""

import collections.abc
import dataclasses
import functools
import inspect
import reprlib
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import AbstractArray

from jaxbid.model.numbers import Declaring, leaf, validating

_NUMBERS = "a number or an array of numbers"
_WORDS = {
    "bool": "True or False",
    "int": "a whole number",
    "float": "a number",
    "str": "a string",
    "NoneType": "None",
    "Callable": "a function",
    "PathLike": "a path",
    "AbstractForm": "a form, such as GaussianPSF(2.0)",
    "AbstractNoise": "a noise model, such as GaussianNoise()",
    "AbstractPrior": "a prior, such as TV()",
    "AbstractSolver": "a solver, such as CG()",
    "Update": 'an Update, such as Update("point")',
    "Posterior": "a Posterior, as fit returns it",
}
_LISTS = (tuple, list, collections.abc.Iterable, collections.abc.Sequence)


class ArgumentError(TypeError, ValueError):
    """An argument of the wrong kind. Conversions raise either base for one, so callers catch either."""


def mistake(owner: str, argument: str, takes: str, value: Any) -> ArgumentError:
    if isinstance(value, type):
        given = f"the class {value.__name__} itself"
    elif isinstance(value, np.ndarray | jax.Array):
        given = f"an array of {value.dtype} of shape {value.shape}"
    elif type(value).__module__ == "builtins":
        given = f"the function {value.__name__}" if inspect.isroutine(value) else reprlib.repr(value)
    else:
        given = _with_article(type(value).__name__)
    return ArgumentError(f"{owner}'s argument {argument!r} takes {takes}, but was given {given}.")


def checked(*own: str, **also: type) -> Callable[[Declaring], Declaring]:
    """Make a class or a function refuse arguments that its annotations do not allow.

    Args:
        own: Arguments that it checks in its own words.
        also: For an argument, the class that it is converted to, so that it can be passed on as it is.
    """

    def decorate(declaring: Any) -> Any:
        validating(declaring)
        function = declaring.__init__ if isinstance(declaring, type) else declaring
        signature = inspect.signature(function)
        annotations = {name: each.annotation for name, each in signature.parameters.items()}
        if isinstance(declaring, type):
            # Equinox gives these the annotation of their converter, which takes anything.
            annotations |= {
                f.name: f.type for f in dataclasses.fields(declaring) if "converter" in f.metadata
            }

        @functools.wraps(function)
        def checking(*arguments: Any, **keywords: Any) -> Any:
            try:
                bound = signature.bind(*arguments, **keywords)
            except TypeError as error:
                names = ", ".join(name for name in signature.parameters if name != "self")
                raise TypeError(f"{declaring.__name__}: {error}. Its arguments are {names}.") from None
            # A prior of the catalogue passes its own name on.
            owner = str(bound.arguments.get("name", declaring.__name__))
            for name, value in bound.arguments.items():
                parameter = signature.parameters[name]
                is_plain = parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
                is_exempt = name in own or value is parameter.default or isinstance(value, also.get(name, ()))
                if is_plain and not is_exempt:
                    bound.arguments[name] = _admitted(owner, name, value, annotations[name])
            return function(*bound.args, **bound.kwargs)

        if not isinstance(declaring, type):
            return checking
        declaring.__init__ = checking
        return declaring

    return decorate


def allows(annotation: Any, value: Any) -> bool:
    return any(_is_of(kind, value) for kind in _kinds(annotation))


def is_numeric(value: Any) -> bool:
    """Whether it makes an array of real numbers."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool))
    try:
        return value is not None and leaf(value) is not None
    except (TypeError, ValueError):
        return False


def require_shape(name: str, value: Any, shape: tuple[int, ...], frame: tuple[int, ...] = ()) -> None:
    """Refuse an array that does not broadcast to `shape`. One over the `frame` would have been padded."""
    sides = np.shape(value)
    if len(sides) > len(shape) or any(
        n not in (1, m) for n, m in zip(sides[::-1], shape[::-1], strict=False)
    ):
        maps = f", a map of the image's shape {frame}" * bool(frame)
        maps += f", or an array that broadcasts to the shape {shape}" * bool(shape)
        raise ValueError(
            f"{name} must be one number{maps}, but has the shape {sides}. To try several values, use grid or "
            "jax.vmap."
        )


def _admitted(owner: str, name: str, value: Any, annotation: Any) -> Any:
    kinds = _kinds(annotation)
    if not any(_is_of(kind, value) for kind in kinds):
        raise mistake(owner, name, ", or ".join(dict.fromkeys(map(_described, kinds))), value)
    if kinds == (bool,):
        return bool(value)
    value = _with_plain_numbers(value, annotation)
    # A count may be written as 1e3.
    return int(value) if int in kinds and float not in kinds and isinstance(value, float) else value


def _with_plain_numbers(value: Any, annotation: Any) -> Any:
    """Where no array is allowed, Python's numbers stand for NumPy's and JAX's: static fields are hashed."""
    kinds = _kinds(annotation)
    if any(kind in (np.ndarray, Any, inspect.Parameter.empty) for kind in kinds):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, jax.core.Tracer):
        return value.item() if value.ndim == 0 else value
    items = [typing.get_args(kind)[0] for kind in kinds if typing.get_origin(kind) in _LISTS]
    if items and type(value) in (tuple, list):
        plain = [_with_plain_numbers(each, items[0]) for each in value]
        return plain if isinstance(value, list) else tuple(plain)
    return value


@functools.cache
def _kinds(annotation: Any) -> tuple[Any, ...]:
    """The members of a union. All kinds of array and of number beside them count as one."""
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    kinds = typing.get_args(annotation) if is_union else (annotation,)
    if not any(map(_is_array, kinds)):
        return kinds
    numbers = (bool, int, float, complex, np.bool_, np.number, np.floating)
    return tuple(np.ndarray if _is_array(kind) or kind in numbers else kind for kind in kinds)


def _is_array(kind: Any) -> bool:
    return kind in (jax.Array, np.ndarray) or (isinstance(kind, type) and issubclass(kind, AbstractArray))


def _is_of(kind: Any, value: Any) -> bool:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if kind is np.ndarray:
        return is_numeric(value)
    if kind in (bool, int, float):
        is_number = not isinstance(value, str | jax.core.Tracer) and is_numeric(value) and np.ndim(value) == 0
        return is_number and (
            kind is float or (value in (0, 1) if kind is bool else float(value).is_integer())
        )
    if origin is Literal:
        return isinstance(value, str)
    if origin in _LISTS:
        items = value if isinstance(value, tuple | list) else ()
        is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        return is_list and all(allows(parts[0], item) for item in items)
    if origin in (dict, collections.abc.Mapping):
        return isinstance(value, Mapping) and all(allows(parts[1], item) for item in value.values())
    kind = origin or kind
    return kind in (Any, inspect.Parameter.empty) or not isinstance(kind, type) or isinstance(value, kind)


def _described(kind: Any) -> str:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if kind is np.ndarray:
        return _NUMBERS
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin in (*_LISTS, dict, collections.abc.Mapping):
        items = parts[0] if origin in _LISTS else parts[1]
        each = "" if items is Any else f" (each {' or '.join(dict.fromkeys(map(_described, _kinds(items))))})"
        return ("a list" if origin in _LISTS else "a dict") + each
    name = getattr(origin or kind, "__name__", str(kind))
    return _WORDS.get(name, _with_article(name))


def _with_article(name: str) -> str:
    return f"{'an' if name[0] in 'AEIOU' else 'a'} {name}"
