"""Pictures made smaller by averaging."""

import numpy as np

from jaxbid.io.annotations import Float, Real, Shaped


def block_means(values: Real[np.ndarray, "y x *channels"], step: int) -> Float[np.ndarray, "v u *channels"]:
    """Of the values that are not NaN. The last blocks may be smaller."""
    dtype = np.promote_types(values.dtype, np.float32)

    def sums(array: Shaped[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        for axis in (0, 1):
            array = np.add.reduceat(array, np.arange(0, array.shape[axis], step), axis, dtype)
        return array

    is_known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return sums(values if is_known.all() else np.where(is_known, values, 0)) / sums(is_known)


def within(values: Real[np.ndarray, "y x *channels"], side: int) -> Float[np.ndarray, "v u *channels"]:
    """With no side longer than `side`."""
    return block_means(values, -(-max(values.shape[:2]) // side))
