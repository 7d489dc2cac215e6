"""jaxtyping's array annotations, for code that runs before JAX is loaded.

Importing jaxtyping takes about as long as importing NumPy, which a refusal should not wait for. Whatever
checks shapes at run time has imported it already, and so gets the real annotations.
"""

import sys
from typing import TYPE_CHECKING

import numpy as np

__all__ = ["Bool", "Float", "Integer", "Pixels", "Real", "Shape", "Shaped", "Window"]

if TYPE_CHECKING or "jaxtyping" in sys.modules:
    from jaxtyping import Bool, Float, Integer, Real, Shaped
else:

    class _ArrayTypeAlone:
        def __class_getitem__(cls, type_and_shape: tuple[type, str]) -> type:
            return type_and_shape[0]

    Bool = Float = Integer = Real = Shaped = _ArrayTypeAlone


# An image or a PSF in memory, its shape, and a part of it.
Pixels = Float[np.ndarray, "..."]
Shape = tuple[int, ...]
Window = tuple[slice, ...]
