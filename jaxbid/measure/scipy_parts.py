"""Parts of SciPy, imported on first use: a command then loads them while its first fit runs."""

import functools
import importlib
import threading
from typing import Any

_PARTS = ("fft", "ndimage", "special")
# They import each other, and two threads that met halfway would each see half a module.
_importing = threading.Lock()


@functools.cache
def _modules() -> dict[str, Any]:
    with _importing:
        return {part: importlib.import_module(f"scipy.{part}") for part in _PARTS}


class _Deferred:
    def __init__(self, part: str) -> None:
        self._part = part

    def __getattr__(self, name: str) -> Any:
        return getattr(_modules()[self._part], name)


# In float32, NumPy's own FFTs take five times as long.
fft, ndimage, special = map(_Deferred, _PARTS)
