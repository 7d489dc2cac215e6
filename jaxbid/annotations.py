"""The types of an image or a PSF in memory, of its shape, and of a part of it."""

import numpy as np
from jaxtyping import Float

Pixels = Float[np.ndarray, "..."]
Shape = tuple[int, ...]
Window = tuple[slice, ...]
