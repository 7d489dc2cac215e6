"""One channel of an image, and the measurements from which a stage takes its numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Real

from jaxbid.annotations import Pixels
from jaxbid.measure.kernels import second_moments
from jaxbid.measure.photons import Light, measure_light
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.spectrum import PowerSpectrum, frequencies_on
from jaxbid.measure.statistics import averaged, binned, finest_noise, patched, steepness, without_spikes
from jaxbid.model.learned.survey import Survey
from jaxbid.operators.space import Shape

NO_CLIPPING = 1e30
# The dB that an estimated PSF is taken to lose, if nothing more is known of it.
USUAL_SHORTFALL = 1.2
# No image is taken to be cleaner than this, as a share of its contrast.
_LEAST_NOISE = 3e-4
# Pixels this near to a clipped one are taken to be part of the same lamp.
_GLARE = 3
# The radius over which brightness is levelled. A smaller one evens out more, but distorts the blur.
_LEVELLING = 24
# Shadows are lifted only down to this share of the mean brightness, below which there is mostly noise.
_SHADOW = 0.05
_FEWEST_FREQUENCIES = 8
# A picture is surveyed in blocks of this side, which add up to about so many pixels along each axis.
_BLOCK, _SURVEYED = 64, 512


@dataclass(frozen=True)
class Measurements:
    """What has been measured in an image, in the units that a stage sees.

    Attributes:
        noise: The standard deviation of the noise.
        grain: How many times weaker the noise is between neighbours, as after demosaicing or compression.
        level: The mean value.
        contrast: The typical step between neighbours in a copy shrunk eight times, which blur hardly changes.
        steepness: The typical step between neighbours in the observation, without the noise.
        detail: The same in the sharp scene, judged at the finest scale that outlasts the blur and the noise.
        psf_width: The root mean square radius of the PSF, or 0 before there is one.
        psf_norm: The root of the sum of its squares, or 1.
        psf_is_estimated: Whether that PSF is an estimate, and so has errors of its own.
        clip_level: Where the sensor saturates.
        axes: The number of axes.
        noise_is_given: Whether `noise` is the caller's.
        light: The `ground` of the image, the `noise` there, and the variance, `shot`, that each unit of
            light above it adds.
        is_counts: Whether the image shows things that shine on a dark ground.
        colours: 3 if these are the means over a picture's colours. A stage whose model has `channel_axis=0`
            then restores them together.
        curvature: The power of the brightness by which the tone curve shrinks errors; 0 if it is linear.
        psf_varies: Whether the PSF changes over the frame.
        determined: The share of the scene's frequencies that outlast the blur and the noise, or 0 if unknown.
        shortfall: How many dB an estimated PSF is expected to lose against the true one.
        survey: For a picture, what the restoring network is told of it.
    """

    noise: float
    grain: float
    level: float
    contrast: float
    steepness: float
    detail: float
    psf_width: float
    psf_norm: float
    psf_is_estimated: bool
    clip_level: float
    axes: int
    noise_is_given: bool
    light: Light
    is_counts: bool
    colours: int = 1
    curvature: float = 0.0
    psf_varies: bool = False
    determined: float = 0.0
    shortfall: float = USUAL_SHORTFALL
    survey: Survey | None = None

    @staticmethod
    def of(image: Real[ArrayLike, "*frame"], psf: Real[ArrayLike, "*kernel"] | None = None) -> "Measurements":
        """Measure an array without channels, which is NaN where it was not observed."""
        values = np.asarray(image, np.float32)
        plane = Plane(values, None, np.zeros(values.shape, bool), None, NO_CLIPPING)
        kernel = None if psf is None else np.asarray(psf, float)
        light = plane.light(kernel)
        measured = plane.measure(
            kernel, light, is_estimated=psf is None, is_counts=light.is_counts(values.ndim, False)
        )
        return replace(measured, survey=surveyed([plane]))

    @staticmethod
    def pooled(colours: Sequence["Measurements"]) -> "Measurements":
        names = ("noise", "grain", "level", "contrast", "steepness", "detail")
        means = {name: math.hypot(*(getattr(each, name) for each in colours)) for name in names}
        means = {name: total / math.sqrt(len(colours)) for name, total in means.items()}
        return replace(colours[0], colours=len(colours), **means)


class Plane(NamedTuple):
    """One channel's pixels, linear in light, and what is known of them beforehand.

    Attributes:
        black: The value of no light.
        curvature: The power of the brightness by which the tone curve shrinks errors; 0 if it is linear.
        unit: The light that a step of 1 stands for, as a share of white.
    """

    values: Pixels
    weight: Pixels | None
    is_clipped: Bool[np.ndarray, "..."]
    noise: float | None
    clip_level: float
    black: float = 0.0
    curvature: float = 0.0
    unit: float = 1.0

    def with_holes(self) -> Pixels:
        """NaN where no pixel was observed."""
        return self.values if self.weight is None else np.where(self.weight > 0, self.values, np.nan)

    def cut(self, place: tuple[slice, ...]) -> "Plane":
        weight = None if self.weight is None else self.weight[place]
        return self._replace(values=self.values[place], weight=weight, is_clipped=self.is_clipped[place])

    def window(self, shape: Shape) -> "Plane":
        """The part, of at most this shape, with the strongest edges in all directions."""
        return self.cut(self.places(shape, 1)[0])

    def places(self, shape: Shape, most: int) -> list[tuple[slice, ...]]:
        """Where the best windows of this shape lie, the best first. Any two overlap by less than half."""
        shape = tuple(map(min, shape, self.values.shape))
        if shape == self.values.shape:
            return [tuple(map(slice, shape))]
        steps = [max(1, n // 50) for n in shape]
        every = tuple(slice(None, None, step) for step in steps)
        thin = np.where(self.is_clipped[every], np.nan, self.cut(every).with_holes())
        cells = [n // step for n, step in zip(shape, steps, strict=True)]
        edges = (np.nan_to_num(np.abs(np.diff(thin, axis=axis, append=np.nan))) for axis in range(thin.ndim))
        score, places = np.asarray(math.prod(_box_sums(each**1.5, cells) + 1e-12 for each in edges)), []
        while len(places) < most and score.max() >= 0:
            best = np.unravel_index(np.argmax(score), score.shape)
            corner = np.minimum(np.multiply(best, steps), np.subtract(self.values.shape, shape))
            places.append(tuple(slice(start, start + n) for start, n in zip(corner, shape, strict=True)))
            near = (slice(max(at - n // 2, 0), at + n // 2 + 1) for at, n in zip(best, cells, strict=True))
            score[tuple(near)] = -1
        return places

    def halved(self) -> "Plane":
        """The next level of a pyramid. A large pixel counts as observed if most of it was."""
        seen = np.ones(self.values.shape, np.float32) if self.weight is None else np.float32(self.weight > 0)
        layers = np.stack([seen * self.values, seen])
        for axis in range(1, layers.ndim):
            lines = np.moveaxis(layers, axis, 0)
            end = max(len(lines) - 2, 0)
            layers = np.moveaxis((lines[:end:2] + lines[2::2]) / 4 + lines[1:-1:2] / 2, 0, axis)
        values = layers[0] / np.maximum(layers[1], 1e-3)
        weight = None if self.weight is None else np.float32(layers[1] > 0.5)
        return self._replace(values=values, weight=weight, is_clipped=values >= self.clip_level, noise=None)

    def levelled(self, mean: float | None = None) -> "Plane":
        """With each area as bright as it looks, so that edges in the shadows count and noise is more even.

        The gain changes so slowly that the blur stays a convolution, which it is not under the tone curve.
        `mean` is the light of the whole picture, if this is a part of it.
        """
        if self.curvature == 0:
            return self
        values = (self.values - self.black) * self.levelling(mean)
        return self._replace(values=values, noise=None, black=0.0, curvature=0.0)

    def levelling(self, mean: float | None = None) -> Pixels:
        """The gain of each pixel in `levelled`."""
        local = np.maximum(patched(self.with_holes()) - self.black, 0)
        for _ in range(3):
            local = averaged(local, _LEVELLING)
        return (local / ((mean or local.mean()) + 1e-12) + _SHADOW) ** -self.curvature

    def without_spikes(self, psf: Pixels | None = None) -> "Plane":
        noise = finest_noise(self.with_holes())
        return self._replace(weight=without_spikes(self.values, self.weight, noise, psf=psf))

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
        """At a resolution that shows the pattern of a PSF of this shape."""
        return PowerSpectrum(self.with_holes(), _segment(kernel))

    def has_spectrum(self, kernel: Shape) -> bool:
        """Whether it is large enough for that to be worth fitting."""
        grid = tuple(min(_segment(kernel), n) for n in self.values.shape)
        return frequencies_on(grid).steepness.size >= _FEWEST_FREQUENCIES

    def light(self, psf: Pixels | None = None) -> Light:
        """A PSF also tells hot pixels from stars, which would pass for photon noise."""
        plane = self if psf is None else self.without_spikes(psf)
        return measure_light(plane.with_holes(), self.black, self.clip_level, psf)

    def lowered(self, by: float) -> "Plane":
        return self._replace(values=self.values - by, clip_level=self.clip_level - by, black=self.black - by)

    def measure(
        self,
        psf: Pixels | None = None,
        light: Light | None = None,
        *,
        is_estimated: bool = True,
        is_counts: bool = False,
        grid: PSFGrid | None = None,
    ) -> Measurements:
        """`light` is that of the whole scene. Without it, the noise is taken to be the same everywhere.

        `psf` is typical of any `grid`, which lies over this plane.
        """
        holed = self.with_holes()
        whole = patched(holed)
        contrast = max(steepness(binned(whole, 8)), 1e-6)
        finest = finest_noise(holed)
        noise, detail, determined = finest, contrast / 2, 0.0
        if psf is not None and self.has_spectrum(psf.shape):
            explanation = self.spectrum(psf.shape).explain(psf if grid is None else grid.pooled(whole))
            # The spectrum is the better guide, but under little blur it may take all noise for detail.
            noise, detail = max(explanation.noise, noise / 3), explanation.detail
            determined = explanation.determined
        grain = noise / finest if self.noise is None and finest > 0 else 1.0
        level, least = float(np.mean(whole)), _LEAST_NOISE * contrast
        if is_counts and light is not None:
            # The spectrum of a few bright stars says little of the noise.
            noise = math.sqrt(light.variance(level))
        noise = max(noise if self.noise is None else self.noise, least)
        light = light or Light(level, noise, 0.0, self.black, level, 0.0)
        return Measurements(
            noise=noise,
            grain=grain,
            level=level,
            contrast=contrast,
            steepness=math.sqrt(max(steepness(holed) ** 2 - 2 * holed.ndim * noise**2, 0)),
            detail=max(detail, contrast / 100),
            psf_width=0.0 if psf is None else math.sqrt(np.trace(second_moments(psf))),
            psf_norm=1.0 if psf is None else float(np.linalg.norm(psf)),
            psf_is_estimated=is_estimated,
            clip_level=self.clip_level,
            axes=holed.ndim,
            noise_is_given=self.noise is not None,
            light=light._replace(noise=max(light.noise, least)),
            is_counts=is_counts,
            curvature=self.curvature,
            psf_varies=grid is not None,
            determined=determined,
        )


def surveyed(colours: Sequence[Plane]) -> Survey | None:
    """Of a picture's one plane or three, or `None` if they are no picture."""
    first = colours[0]
    if first.values.ndim != 2:
        return None
    lines = [np.flatnonzero(np.arange(n) // _BLOCK % -(-n // _SURVEYED) == 0) for n in first.values.shape]
    blocks = np.stack([each.with_holes()[np.ix_(*lines)] for each in colours], dtype=np.float32)
    # No difference may reach from one block into the next.
    pairs = zip(lines, first.values.shape, strict=True)
    rows, columns = ((each % _BLOCK >= 4) | (n <= _SURVEYED) for each, n in pairs)
    seen, grey = (np.isfinite(blocks).all(0) & rows[:, None] & columns).astype(np.float32), blocks.mean(0)
    seen = without_spikes(np.nan_to_num(grey), seen, finest_noise(grey))
    numbers = map(np.float32, (first.curvature, first.black, first.noise or 0))
    return Survey(
        *(np.asarray(each, np.float32) for each in Survey.of(np.nan_to_num(blocks), seen, *numbers))
    )


def _segment(kernel: Shape) -> int:
    side = {1: 256, 2: 64, 3: 32}[len(kernel)]
    return max(side, 2 * max(kernel)) if len(kernel) < 3 else side


def _box_sums(values: Pixels, sides: list[int]) -> Pixels:
    for side in sides:
        totals = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)
        values = np.moveaxis(totals[side:] - totals[:-side], 0, -1)
    return values
