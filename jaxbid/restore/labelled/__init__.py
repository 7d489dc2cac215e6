"""`deconvolve` for xarray's `DataArray`. xarray is used only once the caller has imported it."""

import sys
from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Labelled(Protocol):
    """An `xarray.DataArray`, to a type checker."""

    @property
    def dims(self) -> Any: ...


def is_labelled(array: Any) -> bool:
    return "xarray" in sys.modules and isinstance(array, sys.modules["xarray"].DataArray)


def unlabelled(array: Any) -> Any:
    return array.data if is_labelled(array) else array
