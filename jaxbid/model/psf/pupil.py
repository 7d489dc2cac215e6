"""From the pupil of an objective to the light near its focus, by the integral of Richards and Wolf.

The integral is taken in polar coordinates, one angular harmonic at a time. So no light wraps round, as it
would under an FFT, and a round pupil costs one harmonic. Lengths are in micrometres.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxbid.model.numbers import Number
from jaxbid.model.psf.zernike import ORDERS, zernike

Rings = Float[Array | np.ndarray, "radii angles planes"]
ByRay = Inexact[np.ndarray, " rays"]

# Rays for each radian of phase across the pupil, and spare ones for the aberrations. Fewer are quicker, but
# leave false rings far from the focus.
_RAYS_PER_RADIAN, _SPARE_RAYS = 0.35, 24
# More for an index mismatch: enough for 100 micrometres of water under an oil objective.
_MISMATCH_RAYS = 128
# Harmonics for each turn of an aberration: enough for a third of a wave. More are slower.
_HARMONICS_PER_TURN = 8


@dataclass(frozen=True)
class Pupil:
    """Rays from the axis to the rim, as the nodes of a Gauss-Legendre rule in their angle."""

    na: float
    index: float
    sample_index: float
    rays: int

    @staticmethod
    def reaching(na: float, index: float, sample_index: float, radius: float, defocus: float) -> "Pupil":
        """With enough rays for this distance from the axis and from the focus, both in wavelengths."""
        phase = 2 * math.pi * (na * radius + (index - math.sqrt(index**2 - na**2)) * defocus)
        spare = _SPARE_RAYS + _MISMATCH_RAYS * (sample_index != index)
        return Pupil(na, index, sample_index, math.ceil(_RAYS_PER_RADIAN * phase) + spare)

    @functools.cached_property
    def _rule(self) -> tuple[ByRay, ByRay]:
        """The integrand has a kink at the critical angle, so rays beyond it get a rule of their own."""
        rim, critical = (math.asin(min(each, self.na) / self.index) for each in (self.na, self.sample_index))
        panels = [(0.0, critical, self.rays)] + [(critical, rim, self.rays // 3)] * (critical < rim)
        angles, weights = [], []
        for start, stop, count in panels:
            nodes, shares = np.polynomial.legendre.leggauss(count)
            angles.append(start + (stop - start) * (nodes + 1) / 2)
            weights.append((stop - start) * shares)
        return np.concatenate(angles), np.concatenate(weights)

    @property
    def across(self) -> ByRay:
        """The index times the sine of each ray's angle, which is the same in every medium."""
        return self.index * np.sin(self._rule[0])

    @property
    def along(self) -> ByRay:
        """The index times the cosine, in the immersion."""
        return self.index * np.cos(self._rule[0])

    @property
    def along_in_sample(self) -> Complex[np.ndarray, " rays"]:
        """Imaginary beyond the critical angle, where light fades with depth."""
        return np.sqrt(self.sample_index**2 - self.across**2 + 0j)

    @functools.cached_property
    def amplitudes(self) -> dict[int, ByRay]:
        """By the turns of their phase about the axis. Their intensities add up to that of a free dipole."""
        outer, inner, ratio = self.along, self.along_in_sample, self.sample_index / self.index
        # Fresnel's transmissions of the two polarisations.
        s, p = 2 * outer / (outer + inner), 2 * outer / (ratio * outer + inner / ratio)
        cosine, sine = inner / self.sample_index, self.across / self.sample_index
        aplanatic = self._rule[1] * self.across * np.sqrt(outer)
        axial, crossed = aplanatic * p * sine, aplanatic * (s - p * cosine) / math.sqrt(2)
        return {0: aplanatic * (s + p * cosine), 1: axial, -1: axial, 2: crossed, -2: crossed}

    def mismatch(self, depth: Number, xp: Any) -> Complex[Array | np.ndarray, " rays"]:
        """The path of each ray from `depth` wavelengths into the sample, refocused on the brightest plane."""
        inner, ratio = self.along_in_sample, self.index / self.sample_index
        path = depth * (np.real(inner) - ratio * self.along) + 1j * abs(depth) * np.imag(inner)
        # That is the paraxial focus. Steeper rays meet the axis to one side of it.
        steep = 0.95 * min(self.na, self.sample_index)
        farthest = ratio - math.sqrt((self.index**2 - steep**2) / (self.sample_index**2 - steep**2))
        shifts = np.linspace(-0.2, 1, 257) * farthest * depth
        waves = xp.exp(2j * np.pi * (path + shifts[:, None] * self.along))
        on_axis = xp.sum(self.amplitudes[0] * waves, axis=1)
        brightness = on_axis.real**2 + on_axis.imag**2
        # Unlike the place of the maximum, this has a derivative.
        weights = (brightness / brightness.max()) ** 16
        return path + xp.sum(weights * shifts) / xp.sum(weights) * self.along

    def intensity(
        self,
        aberrations: Mapping[str, Number],
        depth: Number | None,
        radii: tuple[float, int],
        planes: Float[np.ndarray, " planes"],
        xp: Any,
    ) -> Rings:
        """At `radii`, which are a step and a count from 0. Here all lengths are in wavelengths."""
        complex_type = np.result_type(planes.dtype, np.complex64)
        most = _HARMONICS_PER_TURN * max(abs(ORDERS[name][1]) for name in aberrations)
        harmonics = np.arange(-most, most + 1)
        angles = 2 * np.pi * np.arange(len(harmonics)) / len(harmonics)
        path = sum(size * zernike(name, self.across / self.na, angles) for name, size in aberrations.items())
        path = path if depth is None else path + self.mismatch(depth, xp)
        analysis = np.exp(1j * np.outer(harmonics, np.pi / 2 - angles)) / len(angles)
        pupil = xp.einsum("ma,ap->mp", analysis, xp.exp(2j * np.pi * path)).astype(complex_type)
        defocused = pupil[:, :, None] * np.exp(2j * np.pi * np.outer(self.along, planes)).astype(complex_type)
        around = np.linspace(0, 2 * np.pi, max(1, 4 * most), endpoint=False)
        synthesis = np.exp(1j * np.outer(around, harmonics)).astype(complex_type)
        bessel, total = _bessel(self, most + 2, *radii).astype(planes.dtype), 0
        for turns, amplitude in self.amplitudes.items():
            rays = defocused * amplitude.astype(complex_type)[:, None]
            orders = bessel[turns + 2 : turns + 2 + len(harmonics)]
            field = synthesis @ xp.moveaxis(orders @ rays.real + 1j * (orders @ rays.imag), 0, 1)
            total = total + field.real**2 + field.imag**2
        return xp.asarray(total)


@functools.lru_cache(maxsize=2)
def _bessel(pupil: Pupil, most: int, step: float, count: int) -> Float[np.ndarray, "orders radii rays"]:
    """Of the orders from `-most` to `most`, read from a table, since each value is slow to compute."""
    from scipy.special import jv

    phases = 2 * np.pi * np.outer(step * np.arange(count), pupil.across)
    table = np.arange(0, phases.max() + 0.1, 0.04)
    values = [np.interp(phases, table, jv(order, table)) for order in range(most + 1)]
    return np.stack([values[abs(m)] * (-1) ** min(m, 0) for m in range(-most, most + 1)])


def on_grid(
    rings: Rings, step: float, down: Float[np.ndarray, " y"], right: Float[np.ndarray, " x"]
) -> Float[Array | np.ndarray, "y x planes"]:
    """Interpolated: by a cubic along the radius, whose samples are `step` apart, and linearly around it."""
    count, rows = rings.shape[1], rings.reshape(-1, rings.shape[2])
    radius = np.hypot(down[:, None], right) / step
    first = np.maximum(radius.astype(int) - 1, 0)
    turn = np.arctan2(down[:, None], right) / (2 * np.pi) * count
    spokes = [(0, 1.0)] if count == 1 else [(np.floor(turn), 1 - turn % 1), (np.floor(turn) + 1, turn % 1)]
    total: Any = 0
    for node in range(4):
        lagrange = math.prod((radius - first - other) / (node - other) for other in range(4) if other != node)
        for spoke, share in spokes:
            row = (first + node) * count + np.asarray(spoke, int) % count
            total = total + rows[row] * np.asarray(lagrange * share, rings.dtype)[..., None]
    return total
