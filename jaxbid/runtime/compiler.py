"""Asking XLA for an executable."""

import threading
from typing import Any

import jax
import jax.monitoring

from jaxbid.runtime.progress import compiling
from jaxbid.runtime.settings import default_device

# Together these compile a fit, which is many small kernels, in a third of the time; it runs as fast.
CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 4,
}

_rejected: set[str] = set()
_this_thread = threading.local()


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.was_cached = True


jax.monitoring.register_event_listener(_note_event)


@compiling()
def compiled(lowered: Any) -> tuple[Any, bool]:
    """The executable, and whether it came out of JAX's own cache."""
    _this_thread.was_cached = False
    wanted = CPU_OPTIONS if default_device().platform == "cpu" else {}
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
