"""The one thing that the pipeline restores. Adapters make it of arrays, labelled arrays, files and layers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxbid.annotations import Pixels, Shape, Window
from jaxbid.io.errors import describe_shape
from jaxbid.io.spelling import option, setting
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.screening import blank_pixels
from jaxbid.measure.tone import ToneCurve
from jaxbid.psf.sampling import Blur, checked_blur
from jaxbid.restore.axes import Axes, Index
from jaxbid.restore.options import Options, checked, positive

# The odds of each tone curve for a picture of which nothing is known.
_UNTAGGED = {ToneCurve("srgb"): 0.6, ToneCurve("linear"): 0.4}
_LEAST_REGION = 32


@dataclass(frozen=True)
class FrameReport:
    """What was found of one frame of a burst, against the reference, whose view the result has.

    Attributes:
        weight: Its share of the detail that the result was made from.
        is_reference: Whether it is the reference.
        shift: How many pixels further down and to the right it shows the centre of the reference.
        turn: By how many degrees it shows the scene turned anticlockwise.
        exposure: How many times brighter it shows the scene, in linear light.
        noise_std: The standard deviation of its noise, in the units of `Restoration.noise_std`.
        psf: Its PSF, turned as the result is.
        omission: Why it was left out, if it was. It then has no weight, and none of the above.
    """

    weight: float = 0.0
    is_reference: bool = False
    shift: tuple[float, float] | None = None
    turn: float | None = None
    exposure: float | None = None
    noise_std: float | None = None
    psf: Float[np.ndarray, "rows columns"] | None = None
    omission: str | None = None


class Block(NamedTuple):
    """Pixels in memory, channels first, which start at `corner` in the image.

    `weight` is their relative precision, 0 where none was observed.
    """

    values: Float[np.ndarray, "channels *frame"]
    weight: Float[np.ndarray, "channels *frame"] | None
    corner: Shape

    @staticmethod
    def of(values: Any, weight: Any, corner: Shape) -> "Block":
        values = np.asarray(values, np.promote_types(values.dtype, np.float32), order="C")
        weight = None if weight is None else np.asarray(weight, np.float32)
        missing = ~np.isfinite(values) if weight is None else ~np.isfinite(values) & (weight > 0)
        if missing.any():
            kind = "NaN" if np.isnan(values[missing]).any() else "infinite"
            raise ValueError(f"The image has {kind} values; pass a mask that is False at those pixels.")
        return Block(values if weight is None else np.where(weight > 0, values, 0), weight, corner)

    def cut(self, window: Window) -> "Block":
        weight = None if self.weight is None else self.weight[:, *window]
        corner = tuple(at + int(part.start or 0) for at, part in zip(self.corner, window, strict=True))
        return Block(self.values[:, *window], weight, corner)

    def without_blanks(self) -> tuple["Block", Bool[np.ndarray, "channels *frame"] | None]:
        """With no weight at fill values and in empty borders, and where those are."""
        found = list(map(blank_pixels, self.with_holes()))
        if all(each is None for each in found):
            return self, None
        is_blank = np.stack(
            [np.zeros(self.values.shape[1:], bool) if each is None else each for each in found]
        )
        weight = np.where(is_blank, 0, np.float32(1) if self.weight is None else self.weight)
        return Block(np.where(is_blank, 0, self.values), weight, self.corner), is_blank

    def with_holes(self) -> Float[np.ndarray, "channels *frame"]:
        """NaN where no pixel was observed."""
        return self.values if self.weight is None else np.where(self.weight > 0, self.values, np.nan)


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels with all that is known of them. Its arrays are NumPy's or Dask's, and `axes` has arranged them.

    Attributes:
        observed: False where a pixel holds no measurement.
        noise_std: One number, or an array whose axes have the pixels' lengths or 1.
        psfs: By index along `psf_axes`, the looped axes along which the PSF changes. Empty if it is unknown.
        shortfall: If the PSF is an estimate, how many dB it is expected to lose against the true one.
        spacing: Relative to the finest axis, and `None` if all are alike.
        region: Where the blur is estimated.
        curves: The odds of each tone curve, all of which end at `white`.
        unit: The value that is 1 to a declared model.
        blank: The parts that have no observed pixel.
        frames: If it was merged from a burst, what was found of each.
        is_doubtful: Whether its `notes` give a reason not to trust any result.
        source: The metadata that the result inherits. Only its adapter looks into it.
    """

    pixels: Real[Any, "..."]
    axes: Axes
    observed: Bool[Any, "..."] | None = None
    noise_std: Any = None
    psfs: Mapping[Index, Blur] = field(default_factory=dict)
    psf_axes: Index = ()
    shortfall: float | None = None
    spacing: tuple[float, ...] | None = None
    region: Window | None = None
    curves: Mapping[ToneCurve, float] = field(default_factory=dict)
    white: float = 1.0
    unit: float = 1.0
    clip_level: float | None = None
    blank: frozenset[Index] = frozenset()
    frames: tuple[FrameReport, ...] = ()
    notes: tuple[str, ...] = ()
    is_doubtful: bool = False
    source: Any = None

    @staticmethod
    def of(pixels: Any, axes: Axes, options: Options, **known: Any) -> "Image":
        """Checked against the options. `known` gives attributes, whose arrays have the source's axes."""
        frame, white = axes.frame, float(np.iinfo(pixels.dtype).max) if pixels.dtype.kind == "u" else 1.0
        usual = {name: getattr(options, name) for name in ("spacing", "region", "clip_level")}
        known = (
            usual | {"curves": options.gamma or _UNTAGGED, "white": white, "psf_axes": axes.looped} | known
        )
        if psfs := known.get("psfs"):
            if options.psf_size is not None:
                raise ValueError(f"{option('psf_size')} is not allowed together with {option('psf')}.")
        elif (declared := options.declared_psf) is not None:
            psfs, known["psf_axes"] = {(): declared}, ()
        if psfs:
            options.refuse_steering("psf")
            known["psfs"] = {index: checked_blur(each, frame) for index, each in psfs.items()}
            if options.wraps and any(isinstance(each, PSFGrid) for each in known["psfs"].values()):
                raise ValueError(
                    "A grid of PSFs needs the boundary 'unknown', since its opposite borders differ."
                )
        if (region := known["region"]) is not None:
            known["region"] = region = _within(region, frame)
        _check_psf_size(options.psf_size, axes, frame if region is None else _lengths(region))
        known["spacing"] = known["spacing"] and _relative(known["spacing"], frame)
        for name in ("observed", "noise_std"):
            if np.ndim(array := known.get(name, 0)):
                known[name] = axes.arranged(array)
        return Image(axes.arranged(pixels), axes, **known)

    @property
    def frame(self) -> Shape:
        return self.axes.frame

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.pixels)

    @property
    def dtype(self) -> np.dtype:
        """That of the result."""
        return np.promote_types(self.pixels.dtype, np.float32)

    @property
    def likeliest_curve(self) -> ToneCurve:
        return max(self.curves, key=self.curves.__getitem__)

    def indices(self) -> Iterator[Index]:
        """Those of the parts that have something to restore."""
        return (index for index in np.ndindex(self.axes.lengths(self.axes.looped)) if index not in self.blank)

    def psf_index(self, index: Index) -> Index:
        return tuple(index[self.axes.looped.index(axis)] for axis in self.psf_axes)

    def part(self, index: Index) -> "Image":
        """One time point, plane or channel. The properties and methods below are those of a part."""

        def item(array: Any) -> Any:
            if not np.ndim(array):
                return array
            return array[tuple(min(at, n - 1) for at, n in zip(index, array.shape, strict=False))]

        observed, noise = (item(self.observed), item(self.noise_std))
        if isinstance(observed, np.ndarray) and not observed.any():
            raise ValueError("The mask hides every pixel; it must be True where a pixel was observed.")
        if noise is not None and math.prod(np.shape(noise)) == 1:
            noise = checked("noise_std", np.asarray(noise).item(), positive)
        psfs = {(): self.psfs[self.psf_index(index)]} if self.psfs else {}
        part = replace(self, observed=observed, noise_std=noise, psfs=psfs, psf_axes=(), blank=frozenset())
        return part.with_pixels(self.pixels[index])

    def with_pixels(self, pixels: Real[Any, "channels *frame"]) -> "Image":
        letters = "C" + self.axes.spelled(self.axes.spatial)
        return replace(
            self, pixels=pixels, axes=Axes(letters, pixels.shape, tuple(range(1, pixels.ndim)), (0,))
        )

    @property
    def grid(self) -> PSFGrid | None:
        return blur if isinstance(blur := self.psfs.get(()), PSFGrid) else None

    @cached_property
    def psf(self) -> Pixels | None:
        """If it changes over the frame, that at the centre."""
        blur = self.psfs.get(())
        return blur.central(self.frame) if isinstance(blur, PSFGrid) else blur

    @property
    def noise(self) -> float | None:
        """The standard deviation that has the weight 1, if it is known."""
        return self._noise_and_weight[0]

    @property
    def weight(self) -> Real[Any, "channels *frame"] | Bool[Any, "channels *frame"] | None:
        """Each pixel's relative precision."""
        return self._noise_and_weight[1]

    def read(self, window: Window | None = None) -> Block:
        window = window or tuple(map(slice, self.frame))
        weight = None if self.weight is None else self.weight[:, *window]
        return Block.of(self.pixels[:, *window], weight, tuple(int(part.start or 0) for part in window))

    def within_region(self) -> "Image":
        def cut(array: Any) -> Any:
            assert self.region is not None
            return np.broadcast_to(array, self.pixels.shape)[:, *self.region] if np.ndim(array) else array

        inner = replace(self, observed=cut(self.observed), noise_std=cut(self.noise_std), region=None)
        return inner.with_pixels(cut(self.pixels))

    @cached_property
    def _noise_and_weight(self) -> tuple[float | None, Any]:
        seen = None if self.observed is None else np.broadcast_to(self.observed, self.pixels.shape)
        if self.noise_std is None or isinstance(self.noise_std, int | float):
            return self.noise_std, seen
        stds = np.broadcast_to(self.noise_std.astype(float), self.pixels.shape)
        is_used = is_valid = np.isfinite(stds) & (stds > 0)
        is_used = is_valid if seen is None else is_valid & seen
        if is_lazy(is_used):
            # The geometric mean, which unlike the median takes one pass and no memory.
            sums = (
                np.log(np.where(is_used, stds, 1.0)),
                is_used,
                ~is_valid if seen is None else ~is_valid & seen,
            )
            total, count, invalid = np.asarray(np.stack([each.sum() for each in sums]))
            typical = float(np.exp(total / count)) if count and not invalid else None
        else:
            typical = (
                float(np.median(stds[is_used])) if np.all(is_valid[... if seen is None else seen]) else None
            )
        if typical is None:
            raise ValueError("noise_std must be finite and above 0 at every observed pixel.")
        return typical, (typical / np.where(is_used, stds, np.inf)) ** 2


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def check_array(pixels: Any) -> None:
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"The image must hold real numbers, not {pixels.dtype}.")
    if np.isnan(pixels.size):
        raise ValueError("The Dask array's shape is unknown; call its compute_chunk_sizes() first.")
    if pixels.size == 0:
        raise ValueError(f"The image is empty: its shape is {pixels.shape}.")


def _lengths(window: Window) -> Shape:
    return tuple(max(part.stop - part.start, 0) for part in window)


def _within(region: Window, frame: Shape) -> Window:
    if len(region) != len(frame):
        raise ValueError(f"region has {len(region)} slices, but the image has {len(frame)} axes of space.")
    window = tuple(slice(*part.indices(side)[:2]) for part, side in zip(region, frame, strict=True))
    if np.any(np.less(_lengths(window), np.minimum(_LEAST_REGION, frame))):
        raise ValueError(
            f"The region covers {describe_shape(_lengths(window))} pixels of the image; a blur cannot "
            f"be found from fewer than {_LEAST_REGION} along a side."
        )
    return window


def _check_psf_size(size: int | Shape | None, axes: Axes, frame: Shape) -> None:
    if isinstance(size, tuple) and len(size) != len(frame):
        letters = axes.spelled(axes.spatial)
        which = f"{len(frame)} axes" if "Q" in letters else f"axes {','.join(letters)}"
        raise ValueError(f"{option('psf_size')} needs one side, or one for each of the image's {which}.")
    if size is not None and np.any(np.greater(size, frame)):
        raise ValueError(f"{setting('psf_size', size)} is larger than the image ({describe_shape(frame)}).")


def _relative(spacing: Sequence[float], frame: Shape) -> tuple[float, ...] | None:
    if len(spacing) != len(frame):
        raise ValueError(f"The spacing has {len(spacing)} numbers, but the image has {len(frame)} axes.")
    relative = tuple(round(float(step / min(spacing)), 2) for step in spacing)
    return None if max(relative) == 1 else relative
