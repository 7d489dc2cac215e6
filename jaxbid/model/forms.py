"""PSFs with a formula. Each renders differentiably, in any number of axes unless it says otherwise."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.model.numbers import Number, leaf, require
from jaxbid.operators.resample import offsets_from_origin
from jaxbid.operators.space import Field, Shape

Offsets = list[Float[Array, "*#field"]]


class AbstractForm(eqx.Module):
    """A PSF whose leaves are its parameters. Lengths are in pixels."""

    @abc.abstractmethod
    def profile(self, offsets: Offsets) -> Field:
        """The value at the given offsets from the origin, up to a factor."""

    @abc.abstractmethod
    def reach(self) -> Number:
        """The distance from the origin that holds nearly all the light."""

    def render(self, shape: Shape) -> Field:
        """The PSF on a grid, with its origin at `shape // 2` and a sum of 1."""
        dtype = jnp.result_type(*map(jnp.asarray, jax.tree.leaves(self)))
        values = jnp.broadcast_to(self.profile(offsets_from_origin(shape, dtype)), shape)
        return values / jnp.sum(values)

    def extent(self) -> int:
        """An odd side that holds nearly all the light."""
        return 2 * math.ceil(np.max(self.reach())) + 1


def _squared_radius(offsets: Offsets, widths: Number) -> Field:
    """The squared distance in units of `widths`, which holds one number or one per axis."""
    each = jnp.broadcast_to(widths, len(offsets))
    return sum(((offset / each[axis]) ** 2 for axis, offset in enumerate(offsets)), start=jnp.array(1e-12))


class GaussianPSF(AbstractForm):
    """A Gaussian with the standard deviation `sigma`, one number or one per axis."""

    sigma: Number = eqx.field(converter=leaf)

    def __check_init__(self) -> None:
        require("A Gaussian's sigma", self.sigma, 0)

    def profile(self, offsets: Offsets) -> Field:
        return jnp.exp(-_squared_radius(offsets, self.sigma) / 2)

    def reach(self) -> Number:
        return 4 * self.sigma


class DiscPSF(AbstractForm):
    """Defocus: a uniform disc of the given `radius`, whose rim is shaded over one pixel."""

    radius: Number = eqx.field(converter=leaf)

    def __check_init__(self) -> None:
        require("A disc's radius", self.radius, 0)

    def profile(self, offsets: Offsets) -> Field:
        distance = jnp.sqrt(_squared_radius(offsets, np.ones(())))
        return jnp.clip(self.radius + 0.5 - distance, 0, 1)

    def reach(self) -> Number:
        return self.radius + 0.5


class MoffatPSF(AbstractForm):
    """Atmospheric seeing: `(1 + (r / radius)²) ** -beta`."""

    radius: Number = eqx.field(converter=leaf)
    beta: Number = eqx.field(default=3.0, converter=leaf)

    def __check_init__(self) -> None:
        require("A Moffat's radius", self.radius, 0)
        require("A Moffat's beta", self.beta, 0)

    def profile(self, offsets: Offsets) -> Field:
        return (1 + _squared_radius(offsets, self.radius)) ** -self.beta

    def reach(self) -> Number:
        return self.radius * np.minimum(np.sqrt(1e-4 ** (-1 / self.beta) - 1), 12)


class LinePSF(AbstractForm):
    """Uniform motion over `length`, at `angle` degrees anticlockwise from the last axis. It has two axes."""

    length: Number = eqx.field(converter=leaf)
    angle: Number = eqx.field(default=0.0, converter=leaf)

    def __check_init__(self) -> None:
        require("A line's length", self.length, 0)

    def profile(self, offsets: Offsets) -> Field:
        if len(offsets) != 2:
            raise ValueError(f"A line PSF has two axes, not {len(offsets)}.")
        down, right = offsets
        cos, sin = jnp.cos(jnp.deg2rad(self.angle)), jnp.sin(jnp.deg2rad(self.angle))
        along, across = right * cos - down * sin, right * sin + down * cos
        return jnp.clip(self.length / 2 + 0.5 - jnp.abs(along), 0, 1) * jnp.maximum(1 - jnp.abs(across), 0)

    def reach(self) -> Number:
        return self.length / 2 + 1


class AiryPSF(AbstractForm):
    """Diffraction at a round aperture; `radius` is that of the first dark ring."""

    radius: Number = eqx.field(converter=leaf)

    def __check_init__(self) -> None:
        require("An Airy pattern's radius", self.radius, 0)

    def profile(self, offsets: Offsets) -> Field:
        phase = 3.8317059702 * jnp.sqrt(_squared_radius(offsets, self.radius))
        # J1(u) / u by the midpoint rule on its integral, which is exact to rounding while u is below 200.
        angles = ((np.arange(64) + 0.5) * np.pi / 128).astype(phase.dtype)
        amplitude = jnp.mean(jnp.cos(phase[..., None] * np.cos(angles)) * np.sin(angles) ** 2, axis=-1)
        return jnp.where(phase < 200, amplitude**2, 0)

    def reach(self) -> Number:
        return 5 * self.radius
