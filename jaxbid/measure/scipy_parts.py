"""Parts of SciPy, imported on first use: a command then loads them while its first fit runs."""

import importlib
import threading
from typing import Any

# They import each other, and two threads that met halfway would each see half a module.
_importing = threading.Lock()


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        with _importing:
            return getattr(importlib.import_module(self._module), name)


# In float32, NumPy's own FFTs take five times as long.
fft, ndimage, special = map(_Deferred, ("scipy.fft", "scipy.ndimage", "scipy.special"))
