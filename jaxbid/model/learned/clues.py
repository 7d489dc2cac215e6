"""What the networks are told of a whole picture. It runs in NumPy or in JAX, as its arguments do."""

from typing import Any

from jaxtyping import Float


def roughness(planes: Float[Any, "channels rows columns"], seen: Float[Any, "rows columns"]) -> Any:
    """Typical sizes of four details: the finest grain, a coarser one, and steps over 1 and 4 pixels.

    The grains are means of roots, which edges hardly raise and which need no sorting.
    """
    xp = planes.__array_namespace__()

    def typical(power: float, *shifts: tuple[int, int]) -> Any:
        detail, counted = planes, seen
        for step, axis in shifts:
            detail = detail - xp.roll(detail, step, axis=axis)
            counted = counted * xp.roll(counted, step, axis=axis) * _inner(counted, step, axis)
        total = xp.sum(counted * xp.mean((detail**2 + 1e-16) ** (power / 2), axis=0))
        return (total / (xp.sum(counted) + 1e-6)) ** (1 / power) + 1e-8

    return xp.stack(
        [
            typical(0.5, (1, -1), (1, -2)) / 1.35,
            typical(0.5, (2, -1), (2, -1), (2, -2), (2, -2)) / 4,
            (typical(1, (1, -1)) + typical(1, (1, -2))) / 2,
            (typical(2, (4, -1)) + typical(2, (4, -2))) / 2,
        ]
    )


def _inner(like: Any, step: int, axis: int) -> Any:
    """False where a difference would wrap round."""
    is_inner = like.__array_namespace__().arange(like.shape[axis]) >= step
    return is_inner if axis == -1 else is_inner[:, None]
