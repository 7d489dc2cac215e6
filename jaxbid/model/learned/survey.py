"""What the networks are told of a whole picture. It runs in NumPy or in JAX, as its arguments do."""

import math
from typing import Any, NamedTuple

from jaxtyping import Float

# Like sRGB, the networks' own tone curve is straight below this share of white.
_TOE = 0.003


class Survey(NamedTuple):
    """What is measured once for a whole picture, so that its tiles are restored alike.

    Attributes:
        black: The value that the network sees as 0, and `unit` the distance from there to its 1.
        curvature: The power of the brightness by which the tone curve shrinks errors; 0 if it is linear.
        roughness: That of the brightness through the curve, then the coarser grain of the colours.
        level: The mean brightness, through the curve.
        noise: The standard deviation of the noise, if it is known; otherwise 0.
    """

    black: Any
    unit: Any
    curvature: Any
    roughness: Any
    level: Any
    noise: Any

    @staticmethod
    def of(
        planes: Float[Any, "channels rows columns"],
        seen: Float[Any, "rows columns"],
        curvature: Any = 0.0,
        black: Any = 0.0,
        noise: Any = 0.0,
    ) -> "Survey":
        """In NumPy or in JAX. `black` is the value of no light, which matters only under a curve."""
        xp, count = planes.__array_namespace__(), len(planes) * (seen.sum() + 1e-6)
        mean, curvature = xp.sum(seen * planes) / count, xp.asarray(curvature, planes.dtype)
        planes = xp.where(seen > 0, planes, mean)
        black = xp.where(curvature > 0, black, xp.min(planes))
        # A few lamps or stars must not make all the rest look dark.
        spread = xp.sqrt(xp.sum(seen * (planes - mean) ** 2) / count + 1e-30)
        unit = xp.minimum(xp.max(planes), mean + 8 * spread) - black
        unit = xp.maximum(unit, 1e-4 * xp.abs(mean) + 1e-12)
        shown = Survey(black, unit, curvature, None, None, noise).shown(planes)
        grey = xp.mean(shown, axis=0, keepdims=True)
        tint = roughness(shown[:1] - shown[-1:], seen)[1:2]
        level = len(planes) * xp.sum(seen * grey) / count
        return Survey(black, unit, curvature, xp.concat([roughness(grey, seen), tint]), level, noise)

    def shown(self, light: Any) -> Any:
        """As the picture looks: through a power, and then an inverse sinh that brings lamps within reach.

        Here and below, logarithms and exponentials stand for powers, which XLA does not vectorise.
        """
        xp, scaled = light.__array_namespace__(), (light - self.black) * (1 / self.unit)
        half = self._curved(xp.abs(scaled)) / 2
        return 2 * xp.sign(scaled) * xp.log(half + xp.sqrt(1 + half**2))

    def light(self, shown: Any) -> Any:
        xp, power = shown.__array_namespace__(), 1 - self.curvature
        grown = xp.exp(xp.abs(shown) / 2)
        scaled = xp.exp(xp.log(grown - 1 / grown + self._toe) * (1 / power)) - _TOE
        return self.black + self.unit * xp.sign(shown) * scaled

    def slope(self, light: Any) -> Any:
        """How much light one unit of `shown` stands for."""
        xp, power = light.__array_namespace__(), 1 - self.curvature
        size = xp.abs(light - self.black) / self.unit
        curved = self._curved(size)
        return self.unit / power * (size + _TOE) / (curved + self._toe) * xp.sqrt(1 + curved**2 / 4)

    @property
    def _toe(self) -> Any:
        return self.curvature.__array_namespace__().exp((1 - self.curvature) * math.log(_TOE))

    def _curved(self, size: Any) -> Any:
        xp, power = size.__array_namespace__(), 1 - self.curvature
        return xp.exp(power * xp.log(size + _TOE)) - self._toe


def roughness(planes: Float[Any, "channels rows columns"], seen: Float[Any, "rows columns"]) -> Any:
    """Typical sizes of four details: the finest grain, a coarser one, and steps over 1 and 4 pixels.

    The grains are means of roots, which edges hardly raise and which need no sorting.
    """
    xp = planes.__array_namespace__()

    def typical(roots: int, *shifts: tuple[int, int]) -> Any:
        detail, counted = planes, seen
        for step, axis in shifts:
            detail = detail - xp.roll(detail, step, axis=axis)
            counted = counted * xp.roll(counted, step, axis=axis) * _inner(counted, step, axis)
        sizes = detail**2 + 1e-16
        for _ in range(roots):
            sizes = xp.sqrt(sizes)
        total = xp.sum(counted * xp.mean(sizes, axis=0)) + 1e-20
        return (total / (xp.sum(counted) + 1e-6)) ** (2**roots / 2) + 1e-8

    return xp.stack(
        [
            typical(2, (1, -1), (1, -2)) / 1.35,
            typical(2, (2, -1), (2, -1), (2, -2), (2, -2)) / 4,
            (typical(1, (1, -1)) + typical(1, (1, -2))) / 2,
            (typical(0, (4, -1)) + typical(0, (4, -2))) / 2,
        ]
    )


def _inner(like: Any, step: int, axis: int) -> Any:
    """False where a difference would wrap round."""
    is_inner = like.__array_namespace__().arange(like.shape[axis]) >= step
    return is_inner if axis == -1 else is_inner[:, None]
