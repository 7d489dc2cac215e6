"""The pictures that are timed."""

import numpy as np
from PIL import Image
from scipy import signal

from experiments import datasets
from experiments.training.scenes import PHOTOGRAPHS
from experiments.training.tiles import CC0

# The side of a scene in the mosaic.
PIECE = 512


def cases():
    """A captured shake of 255² and a synthetic one of 494², with the sides of their units."""
    referee = datasets.referee()
    return [(name, next(referee.SETS[name][0]()), side) for name, side in (("levin", 256), ("classic", 512))]


def shaken(shape):
    """Lena, mirrored to fill the shape, under the first of Levin's kernels, with 1% noise."""
    psf, scene = cases()[0][1].psf, datasets.classic("lena", 512).astype(np.float32) / 255
    full = np.add(shape, psf.shape) - 1
    scene = np.pad(scene, [(0, n) for n in full], "symmetric")[: full[0], : full[1]]
    blurred = signal.oaconvolve(scene, psf / psf.sum(), "valid")
    return (blurred + np.random.default_rng(0).normal(0, 0.01, shape)).astype(np.float32), psf


def photograph(seed, shape=(3000, 4000), length=45, *, shake=0, turns=False):
    """Sharp, shaken and the PSF: a mosaic of scenes that training has not seen, spoilt by `field.py`.

    Each `shake` of one scene is another. A camera that `turns` has no one PSF.
    """
    field, rng = datasets.program("field"), np.random.default_rng(seed)
    paths = sorted((datasets.data_folder() / "scenes").glob("*.png"))
    scenes = [
        np.float32(field.read(path)[:PIECE, :PIECE]) for path in paths if path.stem not in PHOTOGRAPHS + CC0
    ]
    rows, columns = np.add(shape, 2 * field.MARGIN)
    picks = rng.integers(len(scenes), size=(rows // PIECE + 1, columns // PIECE + 1))
    light = field.linear(np.vstack([np.hstack([scenes[at] for at in row]) for row in picks])[:rows, :columns])
    psf = [np.float32(field.rasterize(length * field.tremor(rng, 2))) for _ in range(shake + 1)][-1]
    blurred = field.photograph("roll", light, rng)[0] if turns else field.convolve(light, psf)
    return field.truth_of(light), field.develop(blurred, rng, photons=5000), None if turns else psf


def save(image, path):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(np.round(255 * image.clip(0, 1)).astype(np.uint8)).save(path, quality=92)
    return path
