"""The bank of sharp colour tiles from which the networks' scenes are cut: photographs, print and drawings."""

import functools
import multiprocessing
import string
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from experiments import datasets
from experiments.training import scenes

SIDE = 512
# Of the gb82 set (G. Rosato, CC0). Its other eight scenes are kept for tuning and testing.
CC0 = (
    *("baby", "bulb", "city", "grass", "guitar", "haze", "mc1", "mc3", "mies"),
    *("night", "pixel", "prudential", "reflect", "sand", "sumac", "sunset", "waves"),
)
FONTS = (
    *(
        "DejaVuSans",
        "DejaVuSans-Bold",
        "DejaVuSerif",
        "DejaVuSerif-Italic",
        "DejaVuSansMono",
        "DejaVuSerif-Bold",
    ),
    *("STIXGeneral", "STIXGeneralBol", "STIXGeneralItalic", "cmr10", "cmss10", "cmtt10", "cmb10"),
)


def bank(count):
    """Tiles in 8 bits of sRGB, with the colours first."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return np.stack(list(pool.map(tile, range(count), chunksize=8)))


def tile(seed):
    rng = np.random.default_rng([7, seed])
    draw = rng.choice([photograph, signs, page, facade, leaves], p=(0.68, 0.05, 0.08, 0.12, 0.07))
    return np.moveaxis(np.asarray(draw(rng)), -1, 0)


@functools.cache
def photographs():
    folder = datasets.data_folder()
    # The large photographs count twice.
    paths = [
        *2 * sorted((folder / "training").iterdir()),
        *(folder / "scenes" / f"{name}.png" for name in CC0),
    ]
    return [Image.open(path).convert("RGB") for path in paths]


def photograph(rng):
    """A part of one, turned and rescaled. One that is too small is mirrored."""
    picture = photographs()[rng.integers(len(photographs()))]
    if min(picture.size) >= SIDE and rng.random() < 0.35:
        left, top = (rng.integers(side - SIDE + 1) for side in picture.size)
        return picture.crop((left, top, left + SIDE, top + SIDE))
    angle = rng.choice([0, rng.normal(0, 6), rng.uniform(-45, 45)])
    side = int(SIDE * np.exp(rng.uniform(-0.05, 0.7)))
    whole = int(side * (abs(np.cos(np.radians(angle))) + abs(np.sin(np.radians(angle))))) + 2
    more = [(0, max(whole - n, 0)) for n in picture.size[::-1]]
    picture = Image.fromarray(np.pad(np.asarray(picture), [*more, (0, 0)], "reflect"))
    left, top = (rng.integers(n - whole + 1) for n in picture.size)
    picture = picture.crop((left, top, left + whole, top + whole)).rotate(angle, Image.BICUBIC)
    box = ((whole - side) / 2,) * 2 + ((whole + side) / 2,) * 2
    return picture.resize((SIDE, SIDE), rng.choice([Image.LANCZOS, Image.LANCZOS, Image.BOX]), box)


def _font(rng, size):
    return ImageFont.truetype(
        Path(matplotlib.get_data_path()) / "fonts/ttf" / f"{rng.choice(FONTS)}.ttf", size
    )


def _words(rng, count):
    letters = list(
        rng.choice([string.ascii_lowercase + 3 * "etaoinsr", string.ascii_letters + string.digits])
    )
    return " ".join("".join(rng.choice(letters, rng.integers(1, 10))) for _ in range(count))


def _colour(rng, low=0, high=256):
    return tuple(rng.integers(low, high, 3).tolist())


def page(rng):
    """Print, mostly dark on light, drawn at twice the size."""
    paper, ink = (
        np.add(rng.integers(130, 236), _colour(rng, 0, 20)),
        np.add(rng.integers(0, 80), _colour(rng, 0, 20)),
    )
    paper, ink = map(
        tuple, rng.choice([(paper, ink), (ink, paper), ((255,) * 3, (0,) * 3)], p=(0.7, 0.1, 0.2))
    )
    sheet, size = (
        Image.new("RGB", (2 * SIDE, 2 * SIDE), paper),
        int(np.exp(rng.uniform(np.log(20), np.log(130)))),
    )
    font = _font(rng, size)
    for top in range(0, 2 * SIDE, int(size * rng.uniform(1.1, 1.7))):
        ImageDraw.Draw(sheet).text((-rng.integers(size), top), _words(rng, 700 // size), ink, font)
    return sheet.rotate(rng.choice([0, 2, 6]) * rng.normal(), Image.BICUBIC, fillcolor=paper).reduce(2)


def signs(rng):
    """Flat graphics in strong colours, over a photograph or a plain ground."""
    sheet = photograph(rng) if rng.random() < 0.7 else Image.new("RGB", (1, 1), _colour(rng))
    pen = ImageDraw.Draw(sheet := sheet.resize((2 * SIDE, 2 * SIDE), Image.LANCZOS))
    for _ in range(rng.integers(5, 25)):
        corner, size = rng.uniform(-50, 2 * SIDE, 2), int(rng.uniform(24, 140))
        box = [*corner, *(corner + size * rng.uniform(1.2, (7, 3)))]
        rng.choice([pen.rectangle, pen.ellipse])(box, _colour(rng), _colour(rng), int(rng.integers(0, 8)))
        pen.text(tuple(corner + 10), _words(rng, 2), _colour(rng), _font(rng, size))
    return sheet.reduce(2)


def _painted(rng, draw):
    """A grey drawing, in which each shade has a colour of its own."""

    def backdrop(rng, side):
        return scenes.SRGB.to_light(np.asarray(photograph(rng).convert("L"), np.float32) / 255)

    shades, knots = scenes.SRGB.from_light(draw(rng, SIDE, backdrop)), rng.integers(3, 9)
    tints = np.exp(rng.normal(0, rng.uniform(0.02, 0.35), (3, knots)))
    colours = np.dstack([shades * np.interp(shades, np.linspace(0, 1, knots), each) for each in tints])
    return Image.fromarray(np.uint8(255 * colours.clip(0, 1) + 0.5))


facade, leaves = (functools.partial(_painted, draw=draw) for draw in (scenes.facade, scenes.leaves))
