"""The PSF of a widefield or confocal microscope, from its optics."""

import copy
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbid.model.arguments import checked, is_numeric
from jaxbid.model.numbers import Number, Real, leaf, require
from jaxbid.model.psf.forms import AbstractForm, Offsets, Profile
from jaxbid.model.psf.pupil import Pupil, on_grid
from jaxbid.model.psf.zernike import ORDERS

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
