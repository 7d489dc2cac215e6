"""Zernike polynomials by their opticians' names, each with a root mean square of 1 over the pupil."""

import math

import numpy as np
from jaxtyping import Float

# The radial and the azimuthal order. A negative one takes the sine of the angle from the X axis.
ORDERS = {
    "defocus": (2, 0),
    "astigmatism": (2, 2),
    "oblique_astigmatism": (2, -2),
    "coma_x": (3, 1),
    "coma_y": (3, -1),
    "trefoil_x": (3, 3),
    "trefoil_y": (3, -3),
    "spherical": (4, 0),
    "secondary_spherical": (6, 0),
}


def zernike(
    name: str, radii: Float[np.ndarray, " radii"], angles: Float[np.ndarray, " angles"]
) -> Float[np.ndarray, "angles radii"]:
    order, turns = ORDERS[name]
    half = (order - abs(turns)) // 2
    radial = sum(
        (-1) ** k * math.comb(order - k, k) * math.comb(order - 2 * k, half - k) * radii ** (order - 2 * k)
        for k in range(half + 1)
    )
    around = np.sin(-turns * angles) if turns < 0 else np.cos(turns * angles)
    return math.sqrt((order + 1) * (2 if turns else 1)) * np.outer(around, radial)
