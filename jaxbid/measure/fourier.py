"""The FFTs of arrays that are in memory: SciPy's, since in float32 NumPy's take five times as long."""

from typing import Any

import scipy.fft

# A type checker takes the results of its functions for those of their dispatchers.
fft: Any = scipy.fft
