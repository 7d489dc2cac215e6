"""JAX's configuration as the calling thread sees it. It is read here, and never changed for the process."""

import re
from typing import Any

import jax

# These say what JAX reports, keeps and connects to. Any other setting, known or not, may shape a program.
_INCIDENTAL = re.compile(
    "_log_|logging|cache|dump|traceback|pprint|no_tracing|_guard|_platform|num_cpu_devices|default_device"
)
# Listed once, since JAX adds settings when its optional parts are imported.
_NAMES = sorted(name for name in jax.config.values if not _INCIDENTAL.search(name))


def default_device() -> Any:
    """Where JAX runs a program whose arguments were placed nowhere."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def described() -> str:
    """The device and the settings that shape a program, in words that mean the same in another process."""
    values, device = jax.config.values, default_device()
    return repr([device.platform, device.device_kind, device.id, *(values[name] for name in _NAMES)])
