"""The part of an image from which its units, its noise and its PSF are found."""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.annotations import Pixels, Window
from jaxbid.measure.photons import Light
from jaxbid.measure.plane import NO_CLIPPING, Plane
from jaxbid.measure.screening import ceiling
from jaxbid.measure.statistics import steepness
from jaxbid.measure.tone import ToneCurve
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Preset
from jaxbid.presets.stage import Adaptive
from jaxbid.restore.checking import Check
from jaxbid.restore.image import Block, Image
from jaxbid.restore.options import Options

# An image of up to this many pixels is looked at whole.
WHOLE = 2_800_000
# NumPy's or Dask's.
_Values = Float[Any, "..."]


class Units(NamedTuple):
    """`light = zero + unit * (what the stages see)`. The data store that light through `curve`.

    Light and data agree at 0 and at `white`.
    """

    zero: float
    unit: float
    curve: ToneCurve
    white: float

    def scaled(self, stored: _Values) -> _Values:
        light = stored if self.curve.is_linear else self.white * self.curve.to_light(stored / self.white)
        return (light - self.zero) / self.unit

    def stored(self, scaled: _Values) -> _Values:
        light = self.zero + self.unit * scaled
        return light if self.curve.is_linear else self.white * self.curve.from_light(light / self.white)

    def stored_std(self, mean: _Values, std: _Values) -> _Values:
        """Half the width of the stored interval of one standard deviation either way."""
        return (
            self.unit * std
            if self.curve.is_linear
            else (self.stored(mean + std) - self.stored(mean - std)) / 2
        )


class Scene:
    """A block of the image, under one tone curve, in the units of the stages."""

    def __init__(self, image: Image, preset: Preset, block: Block, curve: ToneCurve) -> None:
        self.is_whole = block.values.shape[1:] == image.frame
        light = Units(0.0, 1.0, curve, image.white).scaled(block.values)
        zero, unit = _zero_and_unit(block._replace(values=light), preset) or (0.0, image.unit)
        self.units = Units(zero, unit, curve, image.white)
        self.block = block._replace(values=(light - zero) / unit)
        self.noise = None if image.noise is None else image.noise / unit
        self._lights: dict[bytes, list[Light]] = {}
        clip = image.clip_level
        self.clip_level = (
            NO_CLIPPING if clip is None else self.units.scaled(np.array([clip], float)).item() - 1e-5
        )

    def elsewhere(self, block: Block) -> "Scene":
        """Another part of the image, in the same units."""
        other = copy.copy(self)
        other.block, other._lights = block._replace(values=self.units.scaled(block.values)), {}
        return other

    def lights(self, psf: Pixels, background: float | None) -> list[Light]:
        """One for each channel. Under a tone curve the noise is the network's to judge, which spares time."""
        if (lights := self._lights.get(key := psf.tobytes())) is None:
            lights = [plane.light(psf if self.units.curve.is_linear else None) for plane in self.planes()]
            self._lights = {key: lights}
        if background is None:
            return lights
        black = self.units.scaled(np.array([background], float)).item()
        return [light._replace(black=black, ground=max(light.ground, black)) for light in lights]

    def is_counts(self, lights: list[Light]) -> bool:
        """One answer for all channels, so that they are restored alike."""
        axes = self.block.values.ndim - 1
        votes = sum(light.is_counts(axes, len(lights) == 3) for light in lights)
        return (self.units.curve.is_linear and 2 * votes > len(lights)) or axes != 2

    @cached_property
    def _span(self) -> float:
        values, weight, _ = self.block
        seen = values if weight is None else values[weight > 0]
        return float(np.ptp(seen)) if seen.size else 0.0

    def check(self, light: Light, psf: Pixels, black: float = 0.0) -> Check:
        """For a restoration that sees the value `black` as 0."""
        # 0 cannot mean no light once a sky or a mean has been taken away.
        is_positive = (
            not self.units.curve.is_linear or light.black >= -self.units.zero / self.units.unit - 1e-6
        )
        light = (
            light.lowered(black)
            if self.noise is None
            else light.lowered(black)._replace(noise=self.noise, shot=0.0)
        )
        return Check(psf, light, self._span, self.clip_level - black, is_positive)

    def best_window(self, shape: Shape) -> Window:
        """Where in the whole image this scene has the strongest edges."""
        place = self.plane(None).places(shape, 1)[0]
        pairs = zip(self.block.corner, place, strict=True)
        return tuple(slice(at + (part.start or 0), at + part.stop) for at, part in pairs)

    def planes(self) -> list[Plane]:
        return [self.plane(channel) for channel in range(len(self.block.values))]

    def plane(self, channel: int | None) -> Plane:
        """One channel, or the mean of all."""
        picked = slice(None) if channel is None else slice(channel, channel + 1)
        values, weight = self.block.values[picked], self.block.weight
        return Plane(
            values=values.mean(0),
            weight=None if weight is None else weight[picked].min(0),
            is_clipped=np.asarray((values >= self.clip_level).any(0)),
            noise=None if self.noise is None else self.noise / math.sqrt(len(values)),
            clip_level=self.clip_level,
            black=-self.units.zero / self.units.unit,
            curvature=self.units.curve.curvature,
            unit=self.units.unit / self.units.white,
        )


class Scenes:
    """The scene of an image under each tone curve, worked out when it is first asked for.

    It is the whole of a small image, or an informative region of a large one.
    """

    def __init__(self, image: Image, options: Options) -> None:
        self.block = image.read(None if math.prod(image.frame) <= WHOLE else _best_region(image))
        # A photograph has no fill values, and a declared model runs as it was declared.
        self.screens = image.likeliest_curve.is_linear and isinstance(options.preset.stages[-1], Adaptive)
        self.notes: tuple[str, ...] = ()
        if self.screens:
            self.block = self.block.without_blanks()[0]
            top = ceiling(self.block.with_holes())
            if top is not None and (image.clip_level is None or top < image.clip_level):
                image = replace(image, clip_level=top)
                self.notes = (f"The values pile up at {top:.6g}, so the sensor was taken to saturate there.",)
        self.under: Callable[[ToneCurve], Scene] = cache(partial(Scene, image, options.preset, self.block))


def _zero_and_unit(block: Block, preset: Preset) -> tuple[float, float] | None:
    seen = block.values if block.weight is None else block.values[block.weight > 0]
    if preset.span is None or seen.size == 0:
        return None
    zero = 0.0 if preset.zero == "zero" else float(np.median(seen) if preset.zero == "median" else seen.min())
    return zero, (max(float(seen.max()) - zero, zero - float(seen.min())) or abs(zero) or 1.0) / preset.span


def _best_region(image: Image) -> Window:
    """Of a few regions spread over the image, the one that varies most."""
    frame, budget, sides = image.frame, float(WHOLE), {}
    for done, axis in enumerate(np.argsort(frame)):
        sides[axis] = min(frame[axis], int(budget ** (1 / (len(frame) - done))))
        budget /= sides[axis]
    places = (0.5, 0.1, 0.9) if len(frame) < 3 else (0.3, 0.7)
    starts = [dict.fromkeys(round(at * (n - sides[axis])) for at in places) for axis, n in enumerate(frame)]

    def variation(region: Window) -> float:
        thin = image.read(tuple(slice(part.start, part.stop, 4) for part in region))
        return steepness(thin.with_holes().mean(0, dtype=float))

    corners = itertools.product(*starts)
    return max(
        (tuple(slice(at, at + sides[axis]) for axis, at in enumerate(each)) for each in corners),
        key=variation,
    )
