"""What `deconvolve` was asked for, and the reading of pixels from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.measure.pixels import Pixels, Window
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.declaration import PSF, Boundary
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Stage, with_model


class Block(NamedTuple):
    """Pixels in memory, channels first. `weight` is their relative precision, 0 where none was observed.

    `origin` is where they start in the image, if not at its corner.
    """

    values: Float[np.ndarray, "channels *frame"]
    weight: Float[np.ndarray, "channels *frame"] | None
    origin: Shape | None = None

    @property
    def corner(self) -> Shape:
        return self.origin or (0,) * (self.values.ndim - 1)

    @staticmethod
    def of(values: Any, weight: Any, origin: Shape | None = None) -> "Block":
        values = np.asarray(values, np.promote_types(values.dtype, np.float32), order="C")
        weight = None if weight is None else np.asarray(weight, np.float32)
        missing = ~np.isfinite(values) if weight is None else ~np.isfinite(values) & (weight > 0)
        if missing.any():
            kind = "NaN" if np.isnan(values[missing]).any() else "infinite"
            raise ValueError(f"The image has {kind} values; pass a mask that is False at those pixels.")
        return Block(values if weight is None else np.where(weight > 0, values, 0), weight, origin)

    def cut(self, window: Window) -> "Block":
        weight = None if self.weight is None else self.weight[:, *window]
        origin = tuple(at + int(part.start or 0) for at, part in zip(self.corner, window, strict=True))
        return Block(self.values[:, *window], weight, origin)


@dataclass(frozen=True)
class Request:
    """What is to be restored, and how. `image` and `weight` have channels first, and may be Dask arrays.

    With a `grid` of PSFs, `psf` is the one at the centre.
    """

    image: Any
    weight: Any
    psf: Pixels | None
    psf_size: Shape | None
    preset: Preset
    boundary: Boundary
    noise_std: float | None
    spacing: tuple[float, ...] | None
    clip_level: float | None
    uncertainty: bool
    curves: Mapping[ToneCurve, float]
    grid: PSFGrid | None = None
    strength: float = 1.0
    region: Window | None = None
    candidate: int = 1

    @property
    def likeliest_curve(self) -> ToneCurve:
        return max(self.curves, key=self.curves.__getitem__)

    @property
    def white(self) -> float:
        """The value at which every tone curve ends."""
        return float(np.iinfo(self.image.dtype).max) if self.image.dtype.kind == "u" else 1.0

    @property
    def frame(self) -> Shape:
        return tuple(self.image.shape[1:])

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.image)

    @property
    def dtype(self) -> np.dtype:
        """That of the result."""
        return np.promote_types(self.image.dtype, np.float32)

    @property
    def is_steered(self) -> bool:
        """Whether the user had a say in which PSF is found."""
        return self.region is not None or self.candidate > 1

    def within_region(self) -> "Request":
        assert self.region is not None
        image, weight = (
            each if each is None else each[:, *self.region] for each in (self.image, self.weight)
        )
        return replace(self, image=image, weight=weight, boundary="unknown", region=None)

    def applied(self, stage: Stage, psf: PSF | Pixels) -> Stage:
        """The stage with this PSF, and with the boundary and the voxel size that were asked for."""
        return with_model(stage, psf=psf, boundary=self.boundary, spacing=self.spacing or stage.model.spacing)

    def read(self, window: Window) -> Block:
        weight = None if self.weight is None else self.weight[:, *window]
        return Block.of(self.image[:, *window], weight, tuple(int(part.start or 0) for part in window))


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")
