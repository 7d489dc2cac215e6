"""The type of an image or a PSF that is in memory."""

import numpy as np
from jaxtyping import Float

Pixels = Float[np.ndarray, "..."]
