"""Sharp scenes to train on, in linear light: photographs in the public domain, and drawn ones."""

import functools

import numpy as np
from PIL import Image, ImageDraw

from experiments import datasets
from jaxbid.measure.tone import ToneCurve

# Of the gb82 set (G. Rosato, CC0). Its other five scenes are kept for testing.
PHOTOGRAPHS = (
    *("baby", "bulb", "city", "dog", "flowers", "grass", "guitar", "haze", "house", "mc1"),
    *("mc2", "mies", "night", "nyc", "path", "pixel", "rain", "sand", "sumac", "waves"),
)
SRGB = ToneCurve("srgb")


def patches(rng, shape, share):
    """A soft mask that is 1 on about this share of the frame."""
    coarse = rng.standard_normal(rng.integers(2, 6, 2)).astype(np.float32)
    field = np.asarray(Image.fromarray(coarse).resize(shape[::-1], Image.BICUBIC))
    return np.clip(0.5 + (np.quantile(field, share) - field) / rng.uniform(0.03, 0.5), 0, 1)


@functools.cache
def picture_of(name):
    return Image.open(datasets.data_folder() / "scenes" / f"{name}.png").convert("RGB")


def _photograph(rng, side):
    """A turned and rescaled part of one, mirrored where it is too small, in any mix of its colours."""
    picture = picture_of(rng.choice(PHOTOGRAPHS))
    if rng.random() < 0.5:
        picture = picture.resize([int(picture.width * rng.uniform(0.55, 1.15))] * 2, Image.LANCZOS)
    stored = np.asarray(picture, np.float32) / 255
    light = SRGB.to_light(stored ** rng.uniform(0.8, 1.25)) @ rng.dirichlet([3, 4, 2]).astype(np.float32)
    light = np.rot90(light, rng.integers(4))[:: rng.choice([-1, 1])]
    if len(light) < side:
        rest = _photograph(rng, side)
        rest[: len(light), : len(light)] = light
        return rest
    top, left = rng.integers(0, len(light) - side + 1, 2)
    return light[top : top + side, left : left + side].copy()


def _drawn(rng, side, paint, ground, tilt, photograph):
    """Painted at twice the size, seen in perspective, and shaded by a photograph."""
    canvas = Image.new("F", (3 * side, 3 * side), ground)
    paint(ImageDraw.Draw(canvas), 3 * side)
    angle, keystone = tilt * rng.normal(0, 0.15), tilt * rng.normal(0, 0.06, 2) / side
    cos, sin = np.cos(angle), np.sin(angle)
    view = (cos, sin, side * (0.5 - sin), -sin, cos, side * (0.5 + sin), *keystone)
    canvas = canvas.transform((2 * side, 2 * side), Image.PERSPECTIVE, view, Image.BILINEAR, fillcolor=ground)
    stored = np.asarray(canvas.resize((side, side), rng.choice([Image.BOX, Image.LANCZOS])))
    shading = rng.uniform(0, 0.5) * SRGB.from_light(photograph(rng, side))
    return SRGB.to_light(np.clip(stored * (1 - shading.max() + shading), 0, 1))


def leaves(rng, side, photograph=_photograph):
    def paint(pen, size):
        for radius in np.sort(rng.uniform(4, 14) / np.sqrt(rng.uniform(0.002, 1, 3000)))[::-1]:
            centre, shade = rng.uniform(0, size, 2), rng.uniform(0.05, 0.95)
            pen.regular_polygon((*centre, radius), int(rng.choice([3, 4, 24])), rng.uniform(0, 360), shade)

    return _drawn(rng, side, paint, 0.5, 1, photograph)


def facade(rng, side, photograph=_photograph):
    """Rows of windows and long parallel bars, whose own spectrum is easily taken for that of a blur."""

    def paint(pen, size):
        for _ in range(rng.integers(3, 10)):
            corner, extent = rng.uniform(-0.1, 0.7, 2) * size, rng.uniform(0.2, 0.8, 2) * size
            pen.rectangle([*corner, *(corner + extent)], rng.uniform(0.05, 0.95))
            pitch, shade = np.exp(rng.uniform(np.log(9), np.log(120), 2)), rng.uniform(0.05, 0.95)
            if rng.random() < 0.4:
                axis = rng.integers(2)
                pitch[axis] = extent[axis]
            pane, variety = pitch * rng.uniform(0.15, 0.9, 2), rng.uniform(0, 0.15)
            for cell in np.ndindex(*(extent // pitch).astype(int)):
                at = corner + cell * pitch
                pen.rectangle([*at, *(at + pane)], np.clip(rng.normal(shade, variety), 0, 1))

    drawn = _drawn(rng, side, paint, rng.uniform(0.2, 0.9), rng.choice([0.1, 1, 2]), photograph)
    mask = patches(rng, drawn.shape, rng.uniform(0.5, 1))
    return mask * drawn + (1 - mask) * photograph(rng, side)


def printed(rng, side):
    """Lines of made-up letters."""

    def paint(pen, size):
        height, ink = rng.uniform(14, 60), rng.uniform(0, 0.3)
        letters = rng.integers(0, 4, (26, 5, 2)) / 3 * (0.55 * height, height)
        for top in np.arange(0, size, rng.uniform(1.4, 2.2) * height):
            for left in np.arange(0, size, 0.8 * height):
                if rng.random() < 0.82:
                    strokes = letters[rng.integers(26)] + (left, top)
                    pen.line(strokes.ravel().tolist(), ink, max(2, round(height / 8)))

    return _drawn(rng, side, paint, rng.uniform(0.7, 1), 0.4, _photograph)
