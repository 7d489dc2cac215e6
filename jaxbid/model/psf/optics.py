"""The PSF of a widefield or confocal microscope, from its pupil, by the integral of Richards and Wolf.

The integral is taken in polar coordinates, one angular harmonic at a time. So no light wraps round, as it
would under an FFT, and a round pupil costs one harmonic.
"""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from jaxbid.model.arguments import checked, is_numeric
from jaxbid.model.numbers import Number, Real, leaf, require
from jaxbid.model.psf.forms import AbstractForm, Offsets, Profile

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


# Samples in one wavelength over the aperture: along the radius, and across a pixel. More are slower.
_RADIAL_SAMPLES, _PIXEL_SAMPLES = 10, 6
# Planes are rendered in groups of about this many samples, which bounds the memory.
_GROUP = 2**22
# A pixel of more Airy radii than this was given in the wrong unit.
_COARSEST = 50
# How far light is followed: in Airy radii, and in distances to the first dark point on the axis. More
# takes in more haze, on a larger canvas.
_RINGS, _WIDEFIELD_DEPTHS, _CONFOCAL_DEPTHS = 8, 10, 4


@checked("spacing")
class OpticsPSF(AbstractForm):
    """The image of a freely turning fluorophore in a microscope, by vectorial diffraction at its pupil.

    Each sample is the light that falls on a whole pixel, so coarse pixels are right too. The leaves, which a
    fit refines, are the `aberrations` and the `depth`.

    Args:
        na: The objective's numerical aperture.
        wavelength: That of the emission, in nanometres.
        index: The refractive index of the immersion: 1 for air, 1.33 for water, 1.515 for oil.
        spacing: The voxel's size in micrometres, along Z, Y and X, or along Y and X for the plane in focus.
        aberrations: Zernike terms in waves, root mean square: `defocus`, `astigmatism`,
            `oblique_astigmatism`, `coma_x`, `coma_y`, `trefoil_x`, `trefoil_y`, `spherical` and
            `secondary_spherical`. `spherical` is always there, by default as 0.
        sample_index: The refractive index of the sample, if it is not that of the immersion.
        depth: How far the point then lies from the coverslip, in micrometres. The PSF stays centred on its
            brightest plane, and Z rises as the focus moves into the sample.
        pinhole: The diameter of a confocal pinhole, in Airy units. `None` is widefield.
        excitation: A confocal's exciting wavelength, in nanometres. By default that of the emission.
    """

    na: float = eqx.field(static=True)
    wavelength: float = eqx.field(static=True)
    index: float = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    aberrations: dict[str, Number]
    sample_index: float = eqx.field(static=True)
    depth: Number | None
    pinhole: float | None = eqx.field(static=True)
    excitation: float = eqx.field(static=True)

    def __init__(
        self,
        na: float,
        wavelength: float,
        index: float,
        spacing: Sequence[float],
        *,
        aberrations: Mapping[str, ArrayLike] | None = None,
        sample_index: float | None = None,
        depth: ArrayLike | None = None,
        pinhole: float | None = None,
        excitation: float | None = None,
    ) -> None:
        if not is_numeric(spacing) or np.shape(spacing) not in ((2,), (3,)):
            raise ValueError(f"The spacing needs a size for Z, Y and X, or for Y and X, but is {spacing}.")
        if depth is not None and sample_index is None:
            raise ValueError("A depth matters only in a sample of another index; give sample_index too.")
        self.na, self.wavelength, self.index = float(na), float(wavelength), float(index)
        self.spacing = tuple(map(float, spacing))
        self.aberrations = {
            name: leaf(size) for name, size in {"spherical": 0, **(aberrations or {})}.items()
        }
        self.sample_index = self.index if sample_index is None else float(sample_index)
        self.depth = None if self.sample_index == self.index else leaf(0 if depth is None else depth)
        self.pinhole = None if pinhole is None else float(pinhole)
        self.excitation = self.wavelength if excitation is None else float(excitation)

    def __check_init__(self) -> None:
        require("The numerical aperture", leaf(self.na), 0)
        for name, value in ("immersion's", self.index), ("sample's", self.sample_index):
            require(f"The {name} refractive index", leaf(value), 1, 3, allow_low=True)
        for name, value in ("wavelength", self.wavelength), ("excitation", self.excitation):
            require(f"The {name}, in nanometres,", leaf(value), 100, 20000, allow_low=True)
        require("The voxel's size", leaf(self.spacing), 0)
        require("The depth", self.depth, 0, allow_low=True)
        require("The pinhole, in Airy units,", leaf(self.pinhole), 0, 20, allow_low=True)
        if self.na >= self.index:
            raise ValueError(
                f"The numerical aperture, {self.na:g}, must be below the immersion's index, {self.index:g}."
            )
        if (pixel := max(self.spacing[-2:])) > _COARSEST * self.airy_radius:
            raise ValueError(f"A pixel of {pixel:g} micrometres is far wider than the PSF; check its unit.")
        for name, size in self.aberrations.items():
            if name not in ORDERS:
                raise ValueError(f"Unknown aberration {name!r}; choose from {', '.join(ORDERS)}.")
            require(f"The aberration {name}, in waves,", size, -3, 3, allow_low=True)

    @property
    def airy_radius(self) -> float:
        """In micrometres."""
        return 0.61e-3 * self.wavelength / self.na

    def profile(self, offsets: Offsets, xp: ModuleType) -> Profile:
        if len(offsets) != len(self.spacing):
            raise ValueError(f"Optics with {len(self.spacing)} voxel sizes cannot have {len(offsets)} axes.")
        *focus, down, right = (axis.ravel() for axis in offsets)
        planes = focus[0] * self.spacing[0] if focus else np.zeros(1, down.dtype)
        fine = [self._across_pixels(*each) for each in zip((down, right), self.spacing[-2:], strict=True)]
        (y, rows, top), (x, columns, left) = fine
        groups = np.array_split(planes, min(len(planes), math.ceil(len(planes) * y.size * x.size / _GROUP)))
        light = []
        for group in groups:
            samples = self._detected(y, x, group, float(np.abs(planes).max()), xp)
            pixels = samples.reshape(-1, rows, len(x) // columns, columns, len(group)).sum(axis=(1, 3))
            light.append(pixels[top : top + len(down), left : left + len(right)])
        volume = xp.maximum(xp.moveaxis(xp.concatenate(light, axis=-1), -1, 0), 0)
        return volume if focus else volume[0]

    def _across_pixels(
        self, centres: Float[np.ndarray, " pixels"], size: float
    ) -> tuple[Float[np.ndarray, " samples"], int, int]:
        """Even samples in micrometres, how many lie in a pixel, and the pixels added for the pinhole."""
        count = max(3, math.ceil(_PIXEL_SAMPLES * size * self.na / (1e-3 * self.wavelength)))
        margin = math.ceil((self.pinhole or 0) * self.airy_radius / size)
        steps = (np.arange((len(centres) + 2 * margin) * count) + 0.5) / count
        return size * (float(centres[0]) - margin - 0.5 + steps), count, margin

    def _detected(
        self,
        y: Float[np.ndarray, " y"],
        x: Float[np.ndarray, " x"],
        planes: Float[np.ndarray, " planes"],
        farthest: float,
        xp: Any,
    ) -> Float[Array | np.ndarray, "y x planes"]:
        def focused(nanometres: float) -> Any:
            unit, step = 1e-3 * nanometres, 1 / (_RADIAL_SAMPLES * self.na)
            radius = math.hypot(np.abs(y).max(), np.abs(x).max()) / unit
            pupil = Pupil.reaching(self.na, self.index, self.sample_index, radius, farthest / unit)
            waves = {name: size * (self.wavelength / nanometres) for name, size in self.aberrations.items()}
            depth = None if self.depth is None else self.depth / unit
            # The focus moving into the sample takes immersion out of the path.
            rings = pupil.intensity(waves, depth, (step, int(radius / step) + 4), -planes / unit, xp)
            return on_grid(rings, step, y / unit, x / unit)

        emitted = focused(self.wavelength)
        if self.pinhole is None:
            return emitted
        from scipy.special import j1

        frequency = np.hypot(
            np.fft.fftfreq(len(y), y[1] - y[0])[:, None], np.fft.rfftfreq(len(x), x[1] - x[0])
        )
        phase = 2 * np.pi * self.pinhole * self.airy_radius * frequency + 1e-9
        disc = (2 * j1(phase) / phase).astype(planes.dtype)[..., None]
        passed = xp.fft.irfftn(disc * xp.fft.rfftn(emitted, axes=(0, 1)), (len(y), len(x)), axes=(0, 1))
        return passed * focused(self.excitation)

    def reach(self) -> Number:
        """Along each axis. A widefield's haze has no end, so it is followed only until it is faint."""
        wavelength = 1e-3 * self.wavelength
        # A wave of spherical aberration spreads the rays' foci over about 14 depths of focus either way.
        spread = 14 * math.hypot(*map(float, self.aberrations.values()))
        lateral = (_RINGS + spread) * self.airy_radius
        if len(self.spacing) == 2:
            return leaf(lateral / np.array(self.spacing))
        depths = (_WIDEFIELD_DEPTHS if self.pinhole is None else _CONFOCAL_DEPTHS) + spread
        axial = depths * wavelength / (self.index - math.sqrt(self.index**2 - self.na**2))
        axial += 0 if self.depth is None else float(self.depth) * abs(self.index / self.sample_index - 1)
        if self.pinhole is None:
            # The steepest rays go much further, but carry little light.
            lateral = max(lateral, axial * math.tan(math.asin(0.8 * self.na / self.index)))
        return leaf(np.array([axial, lateral, lateral]) / self.spacing)

    def support(self, frame: Sequence[int]) -> tuple[int, ...]:
        """The odd sides that hold its `reach`, or as much of it as fits in an image of this shape."""
        sides = zip(np.asarray(self.reach()), frame, strict=True)
        return tuple(min(2 * math.ceil(reach) + 1, n - 1 + n % 2) for reach, n in sides)

    def scaled(self, factor: Real | np.floating) -> "OpticsPSF":
        """On voxels that are smaller by `factor`."""
        larger = copy.copy(self)
        object.__setattr__(larger, "spacing", tuple(size / float(factor) for size in self.spacing))
        return larger
