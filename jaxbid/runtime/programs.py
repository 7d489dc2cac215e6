"""Compiled programs: built once, side by side if need be, and kept on disk on request."""

import hashlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import jax
import jax.core
import jax.extend.core
import jax.monitoring

from jaxbid.runtime import store

# Together these compile a fit, which is many small kernels, in a third of the time; it runs as fast.
# Splitting such kernels among threads gains nothing, so the cores are left to fits that run side by side.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# More programs than this in one process are unlikely to be used again, and each holds memory.
_KEPT = 64
_KNOWN = ("builtins.", *(f"jaxbid.{package}." for package in store.ENGINE))

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


_compiling = threading.local()


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _compiling.was_cached = True


jax.monitoring.register_event_listener(_note_event)


class Program:
    """`jax.jit` of a function whose keyword arguments are static.

    Called on plain arrays, outside any transformation, it runs an executable that it may have loaded from
    disk without tracing, or that `prepare` began to build on another thread.
    """

    def __init__(self, function: Callable[..., Any], *static: str) -> None:
        self._name, self._jitted = function.__name__, jax.jit(function, static_argnames=static)
        self._executables: dict[Any, Future[Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        if not _is_plain(arguments):
            return self._jitted(*arguments, **static)
        return self.prepare(*arguments, **static)(*arguments)

    def prepare(self, *arguments: Any, **static: Any) -> Any:
        """The executable for arguments of these shapes."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(map(jax.typeof, leaves))
        key = structure, shapes, tuple(static.items()), jax.config.read("jax_enable_x64")
        with self._lock:
            is_new = key not in self._executables
            executable = self._executables.setdefault(key, Future())
            if len(self._executables) > _KEPT:
                del self._executables[next(iter(self._executables))]
        if is_new:
            try:
                executable.set_result(self._build(repr(key), arguments, static))
            except BaseException as error:
                self._executables.pop(key, None)
                executable.set_exception(error)
        return executable.result()

    def _build(self, description: str, arguments: tuple[Any, ...], static: dict[str, Any]) -> Any:
        lowered = None
        if store.is_open() and not _is_all_ours(arguments):
            # Code of the user's own may change between runs, so only the traced program identifies it.
            lowered = self._jitted.lower(*arguments, **static)
            description = lowered.as_text()
        name = hashlib.sha256(f"{self._name} {description}".encode()).hexdigest()
        if (loaded := store.load(name, jax.tree.structure((arguments, {})))) is not None:
            return loaded
        lowered = lowered or self._jitted.lower(*arguments, **static)
        _compiling.was_cached = False
        executable = _compiled(lowered)
        # One that came out of JAX's own cache would be saved without its machine code.
        if not _compiling.was_cached:
            store.save(name, executable)
        return executable


def _compiled(lowered: Any) -> Any:
    if jax.default_backend() == "cpu":
        # Another version of XLA may not know these options.
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_CPU_OPTIONS)
    return lowered.compile()


def _is_plain(arguments: Any) -> bool:
    """Whether nothing is traced, and no array was placed on devices of the user's choice."""
    return (
        jax.extend.core.get_opaque_trace_state() == _TOP_LEVEL
        and not jax.config.jax_disable_jit  # pyright: ignore[reportAttributeAccessIssue]
        and not any(isinstance(leaf, jax.Array) and leaf.committed for leaf in jax.tree.leaves(arguments))
    )


def _is_all_ours(tree: Any) -> bool:
    """Whether a pytree is built from the engine's classes and Python's containers alone."""

    def visit(structure: Any) -> bool:
        node = structure.node_data()
        ours = node is None or f"{node[0].__module__}.".startswith(_KNOWN)
        return ours and all(map(visit, structure.children()))

    return visit(jax.tree.structure(tree)) and "<function" not in repr(jax.tree.structure(tree))
