"""A digest of all that tracing can read through a program's static arguments.

Equality and `repr` will not do: a function equals itself after its closure has changed. So this follows
fields, closures, globals and classes, and gives up at anything whose state it cannot see.
"""

import dis
import functools
import hashlib
import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any, Generic, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from jaxbid.runtime.store import ENGINE

_PORTABLE = ("builtins.", "equinox.", *(f"jaxbid.{package}." for package in ENGINE))
# Their globals are taken to be constant, so the walk ends at their functions, classes and modules.
_LIBRARIES = {
    "abc", "_abc", "beartype", "builtins", "cmath", "collections", "_collections", "dataclasses", "enum",
    "equinox", "functools", "_functools", "itertools", "jax", "jaxbid", "jaxlib", "jaxtyping", "math",
    "numpy", "operator", "_operator", "scipy", "types", "typing",
}  # fmt: skip
# Through these, code can reach state that is not among its fields and globals.
_DOORS = {
    "__import__", "eval", "exec", "fromfile", "genfromtxt", "globals", "input", "load", "loadmat", "loadtxt",
    "memmap", "open", "random",
}  # fmt: skip
# What Python, dataclasses and Equinox write into classes and modules.
_BOOKKEEPING = {
    "__abstractclassvars__", "__abstractmethods__", "__abstractvars__", "__annotate__", "__annotate_func__",
    "__annotations__", "__annotations_cache__", "__builtins__", "__dataclass_fields__",
    "__dataclass_params__", "__dict__", "__loader__", "__orig_bases__", "__repr__", "__slotnames__",
    "__spec__", "__weakref__", "_abc_impl",
}  # fmt: skip
_ATOMS = {type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes, range}
_WRAPPERS = {
    functools.partial: ("func", "args", "keywords"),
    types.MethodType: ("__func__", "__self__"),
    types.SimpleNamespace: (),
    Generic: (),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    slice: ("start", "stop", "step"),
}
# Py_TPFLAGS_IMMUTABLETYPE, which no class written in Python has.
_IMMUTABLE = 1 << 8
# The descriptors of slots and of a named tuple's fields.
_FIELDS = (types.MemberDescriptorType, type(vars(NamedTuple("Any", [("field", Any)]))["field"]))
# Past this many objects, walking at each call is no great saving on tracing.
_MOST_OBJECTS = 50_000


class Fingerprint(NamedTuple):
    """The digests of two objects are equal only if they trace alike.

    Attributes:
        identified: The objects that stand in the digest by their address, and must therefore be kept
            alive. With none, the digest means the same in any process that has this engine.
    """

    digest: bytes
    identified: list[Any]


def fingerprint(thing: Any) -> Fingerprint | None:
    """None if some of its state cannot be seen."""
    walk = _Walk()
    try:
        walk.visit(thing)
    # The objects are anyone's, and may raise anything when they are looked at.
    except Exception:
        return None
    return Fingerprint(hashlib.sha256(repr(walk.words).encode()).digest(), walk.identified)


class _OpaqueError(Exception):
    pass


class _Walk:
    def __init__(self) -> None:
        self.words: list[Any] = []
        self.identified: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}

    def visit(self, thing: Any) -> None:
        kind = type(thing)
        if len(self.words) > _MOST_OBJECTS:
            raise _OpaqueError
        if kind in _ATOMS:
            self.words.append((thing,))
        elif kind in (tuple, list, set, frozenset, dict):
            self.words.append(f"{kind.__name__} {len(thing)}")
            for each in thing.items() if kind is dict else thing:
                self.visit(each)
        elif kind is PyTreeDef:
            self.visit((thing.num_leaves, thing.node_data(), thing.children()))
        elif isinstance(thing, type | types.FunctionType) and _is_portable(thing):
            self.words.append(f"{thing.__module__}.{thing.__qualname__}")
        elif kind.__module__ != "builtins" and _is_portable(kind) and not isinstance(thing, type):
            # Whether two equal parts are one object must not change the digest of the engine's own models.
            self.visit((kind, _state(thing)))
        elif id(thing) in self._seen:
            self.words.append(self._seen[id(thing)][0])
        else:
            self._seen[id(thing)] = len(self._seen), thing
            self.visit((kind, self._parts(thing)))

    def _identify(self, thing: Any) -> int:
        self.identified.append(thing)
        return id(thing)

    def _parts(self, thing: Any) -> Any:
        if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            content = hashlib.sha256(thing.tobytes()).digest()
            return thing.dtype, thing.shape, content, getattr(thing, "__dict__", None)
        if isinstance(thing, np.dtype):
            return repr(thing)
        if isinstance(thing, jax.core.Tracer):
            raise _OpaqueError
        if isinstance(thing, (jax.Array, Jaxpr, Mesh, np.ufunc, *_FIELDS)) or _is_exported(thing):
            return self._identify(thing)
        if isinstance(thing, types.FunctionType):
            return self._identify(thing.__code__), _surroundings(thing)
        if isinstance(thing, type | types.ModuleType):
            return self._identify(thing), _members(thing)
        if isinstance(thing, types.BuiltinFunctionType) and not isinstance(thing.__self__, types.ModuleType):
            return thing.__qualname__, thing.__self__
        if type(thing).__name__ == "PjitFunction":
            return self._identify(thing), vars(thing)["__wrapped__"]
        return _state(thing)


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES and not str(module).startswith("numpy.random")


def _is_portable(code: Any) -> bool:
    """Whether its name says what it does in any process, since the store knows the engine's source."""
    is_known = f"{code.__module__}.".startswith(_PORTABLE)
    return is_known and (bool(getattr(code, "__flags__", 0) & _IMMUTABLE) or _is_exported(code))


def _is_exported(thing: Any) -> bool:
    """Whether a library holds it under its own name, as it does not what it made around a user's function."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__name__", None)
    if not (_is_library(module) and isinstance(name, str)) or name in _DOORS:
        return False
    return getattr(sys.modules.get(str(module)), "__dict__", {}).get(name) is thing


def _surroundings(function: types.FunctionType) -> Any:
    """What a function can read besides its arguments."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    near = cells, function.__defaults__, function.__kwdefaults__, _without_bookkeeping(vars(function))
    if _is_library(function.__globals__.get("__name__")):
        return near
    names = _global_names(function.__code__)
    return near, {name: function.__globals__[name] for name in names if name in function.__globals__}


@functools.lru_cache(1024)
def _global_names(code: types.CodeType) -> list[str]:
    steps = list(_instructions(code))
    for before, step in itertools.pairwise(steps):
        # The random numbers of JAX, unlike NumPy's, follow from their key.
        is_door = step.opcode in dis.hasname and step.argval in _DOORS and before.argval != "jax"
        if is_door or step.opname == "IMPORT_NAME":
            raise _OpaqueError
    return [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _members(owner: type | types.ModuleType) -> Any:
    if _is_library(owner.__module__ if isinstance(owner, type) else owner.__name__):
        return None
    return _without_bookkeeping(vars(owner)), getattr(owner, "__bases__", None)


def _without_bookkeeping(members: Any) -> dict[str, Any]:
    return {name: value for name, value in members.items() if name not in _BOOKKEEPING}


def _state(instance: Any) -> list[Any]:
    """Its attributes and slots, and what it holds by way of a built-in base."""
    state = [object.__getstate__(instance)]
    for base in _native_bases(type(instance)):
        if base in _WRAPPERS:
            state += [getattr(instance, name) for name in _WRAPPERS[base]]
        elif base in (tuple, list, dict, int, float):
            state.append(base(instance))
        elif base is str:
            state.append(str.__str__(instance))
        else:
            raise _OpaqueError
    return state


@functools.lru_cache(1024)
def _native_bases(kind: type) -> list[type]:
    """Those written in C, which may keep state where Python does not see it."""
    return [base for base in kind.__mro__[:-1] if base.__flags__ & _IMMUTABLE or _has_native_methods(base)]


def _has_native_methods(kind: type) -> bool:
    return any(getattr(each, "__objclass__", None) is kind and callable(each) for each in vars(kind).values())
