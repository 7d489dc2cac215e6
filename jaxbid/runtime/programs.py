"""Compiled programs: built once, run side by side, and kept on disk on request.

A call that is made of the engine's own classes is known by their names and fields, and needs no tracing to
be found. A user's code can read anything, so a call that holds any is traced each time, and known by its
text. Only a call that is new either way is compiled.
"""

import hashlib
import io
import math
import pickle
import threading
import types
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.core
import jax.monitoring
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.sharding import AxisType, Mesh, PartitionSpec
from jax.tree_util import PyTreeDef

from jaxbid.operators.space import varying
from jaxbid.runtime import internals, store
from jaxbid.runtime.progress import compiling
from jaxbid.runtime.threads import default_device, side_by_side

# More programs than this in one process are unlikely to be used again, and each holds memory.
_KEPT = 64
# Python traces one program at a time anyway. In turns, each is compiled while the next is traced.
_tracing = threading.RLock()

# What these define does the same in every process that the store takes for this one.
_KNOWN = ("builtins.", "copyreg.", "equinox.", "numpy._core.", *(f"jaxbid.{each}." for each in store.ENGINE))

# Together these compile a fit, which is many small kernels, in a third of the time; it runs as fast.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION",
    "xla_cpu_parallel_codegen_split_count": 4,
}

# XLA would split each kernel among the cores. On small arrays that gains nothing, and its threads spin on the
# core that another fit could use.
_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# The most samples in a small array.
_SMALL = 1_500_000
_rejected: set[str] = set()
_this_thread = threading.local()

Leaves = Sequence[Any]


class _Call(NamedTuple):
    """All of a call but its arrays, which alone JAX is shown: it would compare the rest by `==`."""

    structure: Any
    static: dict[str, Any]


class _EnginePickler(pickle.Pickler):
    """Spells out a value. What it writes is hashed, never loaded.

    Any code but the engine's is refused, or, given a list to keep it alive in, is known by its identity.
    """

    foreign: list[Any] | None = None

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, PyTreeDef):
            return list, (("tree", thing.num_leaves, thing.node_data(), thing.children()),)
        if isinstance(thing, Mesh):
            return list, (("mesh", repr(thing), thing.device_ids),)
        code = (
            thing if isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType) else type(thing)
        )
        is_numbers = isinstance(code, type) and issubclass(code, np.dtype | np.generic) or code is np.ndarray
        if not is_numbers and not f"{code.__module__}.".startswith(_KNOWN):
            if self.foreign is None:
                raise pickle.PicklingError(f"{code} is not the engine's")
            # JAX wraps a function anew at each call.
            if code is thing or not code.__module__.startswith("jax."):
                self.foreign.append(thing)
                return int, (id(thing),)
        # Pickling goes on as usual. It names a class or a function only if the name leads back to it.
        return NotImplemented


def engine_digest(static: Any, foreign: list[Any] | None = None) -> str | None:
    """Equal for two values only if they trace alike, in any process. None if one holds a user's code.

    With a list for that `foreign` code, it is equal if they hold the very same code, which may trace anyhow.
    """
    pickler = _EnginePickler(content := io.BytesIO(), protocol=4)
    pickler.foreign = foreign
    # Whether two equal parts are one object must not change the digest.
    pickler.fast = True
    try:
        pickler.dump(static)
    except Exception:  # The objects are anyone's, and may raise anything when they are looked at.
        return None
    return hashlib.sha256(content.getbuffer()).hexdigest()


class _Table:
    """What was built last. Threads that ask for one key wait for the first of them."""

    def __init__(self) -> None:
        self._entries: dict[Any, Future[Any]] = {}
        self._lock = threading.Lock()

    def get(self, key: Any, build: Callable[[], Any]) -> Any:
        with self._lock:
            is_new = key not in self._entries
            entry = self._entries[key] = self._entries.pop(key, None) or Future()
            if len(self._entries) > _KEPT:
                del self._entries[next(iter(self._entries))]
        if is_new:
            try:
                entry.set_result(build())
            except BaseException as error:
                with self._lock:
                    self._entries.pop(key, None)
                entry.set_exception(error)
        return entry.result()


class Program:
    """`jax.jit` of a function whose keyword arguments are static, which notices when a static part changes.

    Called on plain arrays, outside any transformation, it runs an executable that it may have loaded from
    disk without tracing, or that `prepare` began to build on another thread.
    """

    def __init__(self, function: Callable[..., Any], *static: str) -> None:
        self._function, self._static = function, static
        self._built = _Table()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        leaves, call = self._split(arguments, static)

        def executable_for(leaves: Leaves) -> Callable[..., Any] | None:
            return self._executable(call, list(leaves)) if _is_plain(leaves) else None

        if run := executable_for(leaves):
            return run(*leaves)
        jitted = self._jitted(call)
        if (mesh := _explicit_mesh(leaves)) is not None:
            # The engine's arrays are not typed by their sharding, so the compiler places them.
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(jitted, out_sharding=PartitionSpec())(*leaves)
        if _is_only_batched(leaves):
            return _on_threads(jitted, executable_for, leaves)
        return self._reused(jitted, call, leaves)(*varying(leaves))

    def prepare(self, *arguments: Any, **static: Any) -> None:
        """Build the executable for arguments of these shapes."""
        leaves, call = self._split(arguments, static)
        self._executable(call, leaves)

    def jitted(self, *arguments: Any, **static: Any) -> Any:
        """The program as a `jax.jit` that takes the leaves of such arguments."""
        leaves, call = self._split(arguments, static)
        return self._reused(self._jitted(call), call, leaves)

    def _jitted(self, call: _Call) -> Any:
        if (digest := engine_digest(tuple(call))) is None:
            return jax.jit(self._of_leaves(call))
        return self._built.get(digest, lambda: jax.jit(self._of_leaves(call)))

    def _reused(self, jitted: Any, call: _Call, leaves: list[Any]) -> Any:
        """An earlier `jax.jit` of a user's code, with its compiled derivatives, if it traces alike.

        Derivatives are traced later, so the text vouches for them only if the code is the same object.
        """
        if engine_digest(tuple(call)) is not None or not jax.sharding.get_abstract_mesh().empty:
            return jitted
        digest, traced = engine_digest(tuple(call), foreign := []), jitted.trace(*leaves)
        # A tracer that the code closes over is one more input.
        if digest is None or len(traced.jaxpr.in_avals) > len(leaves):
            return jitted
        with internals.constants_in_text():
            name = _name_of(traced.lower(), digest)
        return jitted if name is None else self._built.get(name, lambda: (jitted, foreign))[0]

    def _split(self, arguments: tuple[Any, ...], static: dict[str, Any]) -> tuple[list[Any], _Call]:
        internals.check_not_forked()
        leaves, structure = jax.tree.flatten(arguments)
        return leaves, _Call(structure, {name: static[name] for name in self._static})

    def _of_leaves(self, call: _Call, results: list[Any] | None = None) -> Callable[..., Any]:
        """A new function, so that JAX has no trace of it. `results` takes the structure of its result."""

        def function(*leaves: Any) -> Any:
            result = self._function(*call.structure.unflatten(leaves), **call.static)
            if results is None:
                return result
            results.append(jax.tree.structure(result))
            return jax.tree.leaves(result)

        function.__name__ = self._function.__name__
        return function

    def _executable(self, call: _Call, leaves: list[Any]) -> Callable[..., Any]:
        shapes = [(each.shape, str(each.dtype), each.weak_type) for each in map(jax.typeof, leaves)]
        context = (
            f"{self._function.__module__} {self._function.__qualname__} {shapes} {store.described_settings()}"
        )

        if (digest := engine_digest(tuple(call))) is None:
            executable, results = self._of_any_code(call, leaves, context)
        else:
            name = f"{context} {digest}"
            executable, results = self._built.get(name, lambda: self._of_engine(call, leaves, name))
        return lambda *leaves: results.unflatten(executable(*leaves))

    def _lowered(self, call: _Call, leaves: list[Any]) -> tuple[Any, Any]:
        results = []
        # The text would not say which arguments had been dropped as unused.
        return jax.jit(self._of_leaves(call, results), keep_unused=True).lower(*leaves), results[0]

    def _of_engine(self, call: _Call, leaves: list[Any], name: str) -> tuple[Any, Any]:
        if (loaded := store.load(name, len(leaves))) is not None:
            return loaded[0], jax.tree.structure(loaded[1])
        with compiling(), _tracing:
            lowered, results = self._lowered(call, leaves)
        # The structure of a module does not survive pickling, but a module does.
        return _compiled_and_stored(lowered, name, results.unflatten(range(results.num_leaves))), results

    def _of_any_code(self, call: _Call, leaves: list[Any], context: str) -> tuple[Any, Any]:
        with internals.constants_in_text():
            lowered, results = self._lowered(call, leaves)
        if (name := _name_of(lowered, context)) is None:
            return compiled(lowered)[0], results

        def build() -> Any:
            loaded = store.load(name, len(leaves))
            return _compiled_and_stored(lowered, name, None) if loaded is None else loaded[0]

        return self._built.get(name, build), results


def _name_of(lowered: Any, context: str) -> str | None:
    """By its text, unless that does not say which constant it reads, or which Python function it calls."""
    text = lowered.as_text()
    is_vague = "jax.const" in text or "callback" in text
    return None if is_vague else hashlib.sha256(f"{context} {text}".encode()).hexdigest()


def _compiled_and_stored(lowered: Any, name: str, example: Any) -> Any:
    executable, was_cached = compiled(lowered)
    # One that came out of JAX's own cache would be saved without its machine code.
    if not was_cached:
        store.save(name, executable, example)
    return executable


def _explicit_mesh(leaves: Leaves) -> Any:
    """The mesh of explicit axes, as `jax.make_mesh` gives them, that is current or that a leaf lies on."""
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in leaves))
    if AxisType.Explicit in meshes[0].axis_types or meshes[0].empty:
        return next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    return None


def _is_plain(leaves: Leaves) -> bool:
    """Whether nothing is traced, and no array was placed on devices of the user's choice."""
    return (
        internals.is_at_top_level()
        and not jax.config.jax_disable_jit  # pyright: ignore[reportAttributeAccessIssue]
        and jax.sharding.get_abstract_mesh().empty
        and not any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
    )


# From JAX 0.11 on, two programs with convolutions and FFTs can each wait for the other's threads for ever.
if jax.__version_info__ >= (0, 11):
    _CPU_OPTIONS["xla_cpu_multi_thread_eigen"] = False


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.was_cached = True


jax.monitoring.register_event_listener(_note_event)


@compiling()
def compiled(lowered: Any) -> tuple[Any, bool]:
    """The executable, and whether it came out of JAX's own cache."""
    _this_thread.was_cached = False
    is_small = all(math.prod(each.shape) <= _SMALL for each in jax.tree.leaves(lowered.out_info))
    wanted = _CPU_OPTIONS | (_ONE_CORE if is_small else {}) if default_device().platform == "cpu" else {}
    options = {name: value for name, value in wanted.items() if name not in _rejected}
    while True:
        try:
            return lowered.compile(options), _this_thread.was_cached
        except jax.errors.JaxRuntimeError as error:
            if not options:
                raise
            # Each version of XLA knows other options. It names one that it does not, before doing any work.
            named = {name for name in options if name in str(error)}
            _rejected.update(named)
            options = {name: value for name, value in options.items() if named and name not in named}


def _is_only_batched(leaves: Leaves) -> bool:
    """Whether they are known values, some of them under a `vmap`, on a CPU."""
    tracers = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    are_known = (not isinstance(internals.batched_value(each), jax.core.Tracer) for each in tracers)
    return bool(tracers) and all(are_known) and default_device().platform == "cpu"


def _on_threads(
    jitted: Callable[..., Any], executable_for: Callable[[Leaves], Callable[..., Any] | None], leaves: Leaves
) -> Any:
    """`jitted(*leaves)`. `executable_for` gives what runs one member, unless that too must be traced.

    Inside one program XLA runs two loops one after the other, since they share their scratch memory. So the
    members of a `vmap` that is not itself traced are separate calls, which share the cores.
    """
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(jitted(*leaves))
        structures.append(structure)
        return results

    shared = custom_vmap(flat)

    @shared.def_vmap
    def _(size: int, is_batched: list[bool], *leaves: Any) -> tuple[list[Any], list[bool]]:
        pairs = list(zip(leaves, is_batched, strict=True))

        def member(index: int) -> Leaves:
            return [leaf[index] if varies else leaf for leaf, varies in pairs]

        if size and (run := executable_for(member(0))):
            each = side_by_side(
                lambda at: jax.block_until_ready(jax.tree.leaves(run(*member(at)))), range(size)
            )
            results = [jnp.stack(parts) for parts in zip(*each, strict=True)]
        else:
            results = jax.vmap(flat, tuple(0 if varies else None for varies in is_batched))(*leaves)
        return results, [True] * len(results)

    results = shared(*leaves)
    return structures[0].unflatten(results)
