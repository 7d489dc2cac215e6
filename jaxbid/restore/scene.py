"""The part of an image from which its units, its noise and its PSF are found."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxbid.measure.kernels import second_moments
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.measure.statistics import averaged, binned, finest_noise, patched, steepness, without_spikes
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Facts
from jaxbid.restore.request import Block, Pixels, Request, Window

# An image of up to this many pixels is looked at whole.
WHOLE = 2_800_000
# No image is taken to be cleaner than this, as a share of its contrast.
_LEAST_NOISE = 3e-4
_NO_CLIPPING = 1e30
# Pixels this near to a clipped one are taken to be part of the same lamp.
_GLARE = 3


class Units(NamedTuple):
    """`data = zero + unit * (what the stages see)`."""

    zero: float
    unit: float

    def scaled(self, block: Block) -> Block:
        return block._replace(values=(block.values - self.zero) / self.unit)


class Scene:
    """The whole of a small image, or an informative region of a large one, in the units of the stages."""

    def __init__(self, request: Request) -> None:
        self.is_whole = math.prod(request.frame) <= WHOLE
        block = request.read(tuple(map(slice, request.frame)) if self.is_whole else _best_region(request))
        self.units = _units(block, request)
        self.block = self.units.scaled(block)
        zero, unit = self.units
        self.noise = None if request.noise_std is None else request.noise_std / unit
        self.clip_level = (
            _NO_CLIPPING if request.clip_level is None else (request.clip_level - zero) / unit - 1e-5
        )

    def filled(self) -> np.ndarray:
        """In the data's units, with the unobserved pixels filled in from those around them."""
        planes = [patched(self.plane(channel).with_holes()) for channel in range(len(self.block.values))]
        return self.units.zero + self.units.unit * np.stack(planes)

    def plane(self, channel: int | None) -> "Plane":
        """One channel, or the mean of all."""
        values, weight = (
            self.block
            if channel is None
            else (part if part is None else part[channel, None] for part in self.block)
        )
        assert values is not None
        noise = None if self.noise is None else self.noise / math.sqrt(len(values))
        is_clipped = np.asarray((values >= self.clip_level).any(0))
        return Plane(
            values.mean(0), None if weight is None else weight.min(0), is_clipped, noise, self.clip_level
        )


class Plane(NamedTuple):
    """One channel's pixels, and what is known of them beforehand."""

    values: Pixels
    weight: Pixels | None
    is_clipped: np.ndarray
    noise: float | None
    clip_level: float

    def with_holes(self) -> Pixels:
        """NaN where no pixel was observed."""
        return self.values if self.weight is None else np.where(self.weight > 0, self.values, np.nan)

    def window(self, shape: Shape) -> "Plane":
        """The part, of at most this shape, with the strongest edges in all directions."""
        shape = tuple(map(min, shape, self.values.shape))
        if shape == self.values.shape:
            return self
        steps = [max(1, n // 50) for n in shape]
        thin = np.where(self.is_clipped, np.nan, self.with_holes())[
            tuple(slice(None, None, step) for step in steps)
        ]
        cells = [n // step for n, step in zip(shape, steps, strict=True)]
        edges = (np.nan_to_num(np.abs(np.diff(thin, axis=axis, append=np.nan))) for axis in range(thin.ndim))
        score = math.prod(_box_sums(each**1.5, cells) + 1e-12 for each in edges)
        best = np.unravel_index(np.argmax(score), np.shape(score))
        corner = np.minimum(np.multiply(best, steps), np.subtract(self.values.shape, shape))
        cut = tuple(slice(start, start + n) for start, n in zip(corner, shape, strict=True))
        weight = None if self.weight is None else self.weight[cut]
        return self._replace(values=self.values[cut], weight=weight, is_clipped=self.is_clipped[cut])

    def shrunk(self, factor: int) -> "Plane":
        """A large pixel counts as observed if most of it was."""
        holed = self.with_holes()
        weight = (binned(np.isfinite(holed), factor) > 0.5).astype(np.float32)
        is_clipped = binned(self.is_clipped, factor) > 0.25
        return Plane(binned(patched(holed), factor), weight, is_clipped, None, self.clip_level)

    def without_spikes(self) -> "Plane":
        return self._replace(weight=without_spikes(self.values, self.weight, finest_noise(self.with_holes())))

    def without_lamps(self) -> "Plane":
        """Clipped spots in a dark scene draw the trail as a crisp line, which passes for no blur."""
        if not self.is_clipped.any() or np.median(self.values) > self.clip_level / 2:
            return self
        is_glare = averaged(self.is_clipped, _GLARE) > 1e-3
        if is_glare.mean() > 0.25:
            return self
        return self._replace(
            weight=np.where(is_glare, 0, np.float32(1) if self.weight is None else self.weight)
        )

    def spectrum(self, kernel: Shape) -> PowerSpectrum:
        return _spectrum(self.with_holes(), kernel)

    def facts(self, psf: Pixels | None = None, *, is_estimated: bool = True) -> Facts:
        holed = self.with_holes()
        whole = patched(holed)
        contrast = max(steepness(binned(whole, 8)), 1e-6)
        finest = finest_noise(holed)
        noise, detail = finest, contrast / 2
        if psf is not None and not (spectrum := _spectrum(holed, psf.shape)).is_empty:
            _, explained, detail = spectrum.explain(psf)
            # The spectrum is the better guide, but under little blur it may take all noise for detail.
            noise = max(explained, noise / 3)
        grain = noise / finest if self.noise is None and finest > 0 else 1.0
        noise = max(noise if self.noise is None else self.noise, _LEAST_NOISE * contrast)
        edges = math.sqrt(max(steepness(holed) ** 2 - 2 * holed.ndim * noise**2, 0))
        level = float(np.mean(whole))
        width = 0.0 if psf is None else math.sqrt(np.trace(second_moments(psf)))
        detail = max(detail, contrast / 100)
        return Facts(noise, grain, level, contrast, edges, detail, width, is_estimated, self.clip_level)


def _spectrum(image: Pixels, kernel: Shape) -> PowerSpectrum:
    """At a resolution that shows the pattern of a PSF of this shape."""
    side = {1: 256, 2: 64, 3: 32}[len(kernel)]
    return PowerSpectrum(image, max(side, 2 * max(kernel)) if len(kernel) < 3 else side)


def _box_sums(values: Pixels, sides: list[int]) -> Pixels:
    for side in sides:
        totals = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)
        values = np.moveaxis(totals[side:] - totals[:-side], 0, -1)
    return values


def _units(block: Block, request: Request) -> Units:
    preset = request.preset
    seen = block.values if block.weight is None else block.values[block.weight > 0]
    if preset.span is None or seen.size == 0:
        return Units(0.0, 1.0)
    zero = 0.0 if preset.zero == "zero" else float(np.median(seen) if preset.zero == "median" else seen.min())
    return Units(
        zero, (max(float(seen.max()) - zero, zero - float(seen.min())) or abs(zero) or 1.0) / preset.span
    )


def _best_region(request: Request) -> Window:
    """Of a few regions spread over the image, the one that varies most."""
    frame, budget, sides = request.frame, float(WHOLE), {}
    for done, axis in enumerate(np.argsort(frame)):
        sides[axis] = min(frame[axis], int(budget ** (1 / (len(frame) - done))))
        budget /= sides[axis]
    places = (0.5, 0.1, 0.9) if len(frame) < 3 else (0.3, 0.7)
    starts = [dict.fromkeys(round(at * (n - sides[axis])) for at in places) for axis, n in enumerate(frame)]

    def variation(region: Window) -> float:
        thin = request.read(tuple(slice(part.start, part.stop, 4) for part in region))
        values = (
            thin.values.astype(float)
            if thin.weight is None
            else np.where(thin.weight > 0, thin.values, np.nan)
        )
        return steepness(values.mean(0))

    corners = itertools.product(*starts)
    return max(
        (tuple(slice(at, at + sides[axis]) for axis, at in enumerate(each)) for each in corners),
        key=variation,
    )
