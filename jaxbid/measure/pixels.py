"""The types of an image or a PSF that is in memory, and of a part of one."""

import numpy as np
from jaxtyping import Float

Pixels = Float[np.ndarray, "..."]
Window = tuple[slice, ...]
