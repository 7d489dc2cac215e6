"""Asking XLA for an executable."""

import math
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
# From JAX 0.11 on, two programs with convolutions and FFTs can each wait for the other's threads for ever.
if jax.__version_info__ >= (0, 11):
    CPU_OPTIONS["xla_cpu_multi_thread_eigen"] = False

# XLA would split each kernel among the cores. On small arrays that gains nothing, and its threads spin on the
# core that another fit could use.
_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# The most samples in a small array.
_SMALL = 1_500_000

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
    is_small = all(math.prod(each.shape) <= _SMALL for each in jax.tree.leaves(lowered.out_info))
    wanted = CPU_OPTIONS | (_ONE_CORE if is_small else {}) if default_device().platform == "cpu" else {}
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
