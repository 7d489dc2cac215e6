"""How a file's values are meant to be seen, and pictures made smaller by averaging."""

import numpy as np
from jaxtyping import Float, Real, Shaped

from jaxbid import io


def is_from_bottom(picture: io.Picture) -> bool:
    """Astronomical viewers show the first row of a FITS file at the bottom."""
    return picture.format == "FITS"


def is_in_colour(picture: io.Picture, spatial: tuple[int, ...]) -> bool:
    return picture.colour != "grey" and "S" in picture.axes and len(spatial) > 1


def is_for_display(picture: io.Picture, spatial: tuple[int, ...], is_encoded: bool) -> bool:
    """Whether it is shown from 0 to its white, as a photograph is, whatever range its values have."""
    return bool(picture.white) and len(spatial) < 3 and (is_encoded or picture.white == 255)


def as_rgb(samples: Float[np.ndarray, "y x samples"], picture: io.Picture) -> Float[np.ndarray, "y x rgb"]:
    if picture.colour == "cmyk":
        white = picture.white or 1
        return (white - samples[..., :3]) * (1 - samples[..., 3:] / white)
    return samples[..., :3]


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


def shrunk(values: Real[np.ndarray, "y x *channels"], side: int) -> Float[np.ndarray, "v u *channels"]:
    """With no side longer than `side`."""
    return block_means(values, -(-max(values.shape[:2]) // side))
