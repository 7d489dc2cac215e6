"""PSFs with a formula. They render differentiably with JAX leaves, and without compiling with NumPy ones."""

import abc
import math
from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.model.arguments import checked
from jaxbid.model.hyperpriors import Inferable, fixed_or_inferred, hyperpriors
from jaxbid.model.numbers import Number, Real, leaf, require
from jaxbid.operators.space import Shape

Offsets = list[Float[np.ndarray, "*#field"]]
Profile = Float[Array | np.ndarray, "*#field"]
Moments = Float[np.ndarray, "axes axes"]


class AbstractForm(eqx.Module):
    """A PSF whose leaves are its parameters. Lengths are in pixels.

    A subclass has its parameters as fields, its size first, and defines `profile` and `reach`.
    """

    # The only number of axes that the formula has, if it has just one.
    axes: ClassVar[int | None] = None

    @abc.abstractmethod
    def profile(self, offsets: Offsets, xp: ModuleType) -> Profile:
        """The value at the given offsets from the origin, up to a factor, computed by the library `xp`."""

    @abc.abstractmethod
    def reach(self) -> Number:
        """The distance from the origin that holds nearly all the light."""

    @classmethod
    def matching(cls, moments: Moments) -> "AbstractForm":
        """The member of the family that is about as wide as a PSF with these second moments."""
        raise TypeError(f"{cls.__name__} defines no `matching`, so it needs its parameters to start from.")

    def render(self, shape: Shape) -> Number:
        """The PSF on a grid, with its origin at `shape // 2` and a sum of 1."""
        if hyperpriors(self):
            raise ValueError("A form with a Gamma cannot be rendered; fit it as PSF(size, form=...).")
        leaves = jax.tree.leaves(self)
        xp: Any = jnp if any(isinstance(each, jax.Array) for each in leaves) else np
        axes = (np.arange(n, dtype=xp.result_type(*leaves)) - n // 2 for n in shape)
        # A formula's matrix products serve NumPy too, and so cannot name their precision.
        with jax.default_matmul_precision("highest"):
            values = self.profile(list(np.meshgrid(*axes, indexing="ij", sparse=True)), xp)
        values = xp.broadcast_to(values, shape)
        return values / values.sum()

    def scaled(self, factor: Real | np.floating) -> "AbstractForm":
        """Larger by `factor`. A form's first leaf is its size."""
        return eqx.tree_at(lambda form: jax.tree.leaves(form)[0], self, replace_fn=lambda size: size * factor)

    def extent(self) -> int:
        """An odd side that holds nearly all the light."""
        return 2 * math.ceil(np.max(self.reach())) + 1


def _squared_radius(offsets: Offsets, widths: Any) -> Any:
    """The squared distance in units of `widths`, which holds one number or one per axis."""
    if np.ndim(widths) and len(widths) != len(offsets):
        raise ValueError(f"A PSF with {len(widths)} widths cannot have {len(offsets)} axes.")
    each = widths if np.ndim(widths) else [widths] * len(offsets)
    return 1e-12 + sum((offset / each[axis]) ** 2 for axis, offset in enumerate(offsets))


def _stds(moments: Moments) -> Float[np.ndarray, " axes"]:
    return np.sqrt(np.diag(moments))


@checked()
class GaussianPSF(AbstractForm):
    """A Gaussian with the standard deviation `sigma`, one number or one per axis."""

    sigma: Inferable = eqx.field(converter=fixed_or_inferred)

    def __check_init__(self) -> None:
        require("A Gaussian's sigma", self.sigma, 0)

    def profile(self, offsets: Offsets, xp: ModuleType) -> Profile:
        return xp.exp(-_squared_radius(offsets, self.sigma) / 2)

    def reach(self) -> Number:
        return 4 * self.sigma

    @classmethod
    def matching(cls, moments: Moments) -> "GaussianPSF":
        return cls(_stds(moments))


@checked()
class DiscPSF(AbstractForm):
    """Defocus: a uniform disc of the given `radius`, whose rim is shaded over one pixel."""

    radius: Inferable = eqx.field(converter=fixed_or_inferred)

    def __check_init__(self) -> None:
        require("A disc's radius", self.radius, 0)

    def profile(self, offsets: Offsets, xp: ModuleType) -> Profile:
        return xp.clip(self.radius + 0.5 - xp.sqrt(_squared_radius(offsets, 1.0)), 0, 1)

    def reach(self) -> Number:
        return self.radius + 0.5

    @classmethod
    def matching(cls, moments: Moments) -> "DiscPSF":
        return cls(math.sqrt(len(moments) + 2) * _stds(moments).mean())


@checked()
class MoffatPSF(AbstractForm):
    """Atmospheric seeing: `(1 + (r / radius)²) ** -beta`."""

    radius: Inferable = eqx.field(converter=fixed_or_inferred)
    beta: Inferable = eqx.field(default=3.0, converter=fixed_or_inferred)

    def __check_init__(self) -> None:
        require("A Moffat's radius", self.radius, 0)
        require("A Moffat's beta", self.beta, 0)

    def profile(self, offsets: Offsets, xp: ModuleType) -> Profile:
        return (1 + _squared_radius(offsets, self.radius)) ** -self.beta

    def reach(self) -> Number:
        return self.radius * np.minimum(np.sqrt(1e-4 ** (-1 / self.beta) - 1), 12)

    @classmethod
    def matching(cls, moments: Moments) -> "MoffatPSF":
        return cls(2 * _stds(moments))


@checked()
class LinePSF(AbstractForm):
    """Uniform motion over `length`, at `angle` degrees anticlockwise from the last axis. It has two axes."""

    axes: ClassVar[int | None] = 2
    length: Inferable = eqx.field(converter=fixed_or_inferred)
    angle: Number = eqx.field(default=0.0, converter=leaf)

    def __check_init__(self) -> None:
        require("A line's length", self.length, 0)

    def profile(self, offsets: Offsets, xp: ModuleType) -> Profile:
        if len(offsets) != 2:
            raise ValueError(f"A line PSF has two axes, not {len(offsets)}.")
        down, right = offsets
        cos, sin = xp.cos(xp.deg2rad(self.angle)), xp.sin(xp.deg2rad(self.angle))
        along, across = right * cos - down * sin, right * sin + down * cos
        return xp.clip(self.length / 2 + 0.5 - abs(along), 0, 1) * xp.maximum(1 - abs(across), 0)

    def reach(self) -> Number:
        return self.length / 2 + 1

    @classmethod
    def matching(cls, moments: Moments) -> "LinePSF":
        variances, directions = np.linalg.eigh(moments)
        down, right = directions[-2:, -1] if len(moments) > 1 else (0, 1)
        return cls(math.sqrt(12 * variances[-1]), math.degrees(math.atan2(-down, right)) % 180)


@checked()
class AiryPSF(AbstractForm):
    """Diffraction at a round aperture; `radius` is that of the first dark ring."""

    radius: Inferable = eqx.field(converter=fixed_or_inferred)

    def __check_init__(self) -> None:
        require("An Airy pattern's radius", self.radius, 0)

    def profile(self, offsets: Offsets, xp: ModuleType) -> Profile:
        phase = 3.8317059702 * xp.sqrt(_squared_radius(offsets, self.radius))
        # J1(u) / u by the midpoint rule on its integral, which is exact to rounding while u is below 80.
        angles = ((np.arange(24) + 0.5) * np.pi / 48).astype(phase.dtype)
        amplitude = xp.sum(xp.cos(phase[..., None] * np.cos(angles)) * np.sin(angles) ** 2, axis=-1)
        return xp.where(phase < 80, amplitude**2, 0)

    def reach(self) -> Number:
        return 5 * self.radius

    @classmethod
    def matching(cls, moments: Moments) -> "AiryPSF":
        return cls(2.9 * _stds(moments))
