"""Padding an image to one of a few standard shapes, so that many images share a compiled program."""

from typing import Any

import numpy as np

from jaxbid.annotations import Pixels
from jaxbid.inference.fitting import Inputs, prepare
from jaxbid.measure.statistics import patched
from jaxbid.operators.space import Shape, centre_window, fast_size, pad_centred
from jaxbid.presets.stage import Stage

# Fast FFT sizes, few enough that images of many sizes share their compiled programs.
_COARSE_SIDES = (1, 16, 48, 96, 160, 288, 432, 540, 600, 640, 768, 864)
_SIDES = (1, 16, 24, 32, 48, 64, 80, 96, 128, 160, 192, 240, 288, 360, 432, 480, 540, 600, 640, 768, 864)
# The weight of a first guess, which a fit starts from but does not heed.
_GUESSED = 1e-6


def standard_side(least: int, *, coarse: bool = False) -> int:
    """The first standard side from `least` up. There are fewer `coarse` ones."""
    sides = _COARSE_SIDES if coarse else _SIDES
    # A multiple of 128 would be slower, as its rows push each other out of the processor's cache.
    return next((side for side in sides if side >= least), fast_size(-(-least // 120) * 120))


def padded_inputs(stage: Stage, values: Pixels, weight: Pixels | None, frame: Shape | None) -> Inputs:
    """The inputs of a fit, with unobserved pixels added all round to fill `frame`, if there is one."""
    if frame is not None and (weight is None or frame != values.shape):
        weight = np.asarray(
            pad_centred(np.ones(values.shape, np.float32) if weight is None else weight, frame)
        )
        values = np.asarray(pad_centred(values, frame))
    return prepare(stage.model, values, stage.method, weight)


def bridged(plane: Pixels, weight: Pixels | None, frame: Shape) -> tuple[Pixels, Pixels]:
    """Padded to a periodic `frame` by straight ramps from each border to the opposite one.

    A fit moves slowly where nothing was observed, so a step in its start would ring far into the tile.
    """
    inner = centre_window(plane.shape, frame)
    weights = np.full(frame, _GUESSED, np.float32)
    weights[inner] = 1 if weight is None else weight
    plane = plane if weight is None else patched(np.where(weight > 0, plane, np.nan))
    for axis, side in enumerate(frame):
        lines = np.moveaxis(plane, axis, -1)
        shares = np.linspace(0, 1, side - lines.shape[-1] + 2, dtype=plane.dtype)[1:-1]
        ramps = lines[..., -1:] + shares * (lines[..., :1] - lines[..., -1:])
        plane = np.moveaxis(np.roll(np.concatenate([lines, ramps], -1), inner[axis].start, -1), -1, axis)
    return plane, weights


def unpadded(array: Any, shape: Shape) -> Pixels:
    array = np.asarray(array)
    return array[centre_window(shape, array.shape)]
