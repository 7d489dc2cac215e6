"""`learn_prior`: from a folder of sharp images to the file of a prior."""

import importlib.util
import warnings
from collections.abc import Callable
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.random import Generator

from jaxbid import io
from jaxbid.annotations import Pixels
from jaxbid.files.jobs import images_in
from jaxbid.learning.examples import SMALLEST, Case
from jaxbid.model.numbers import validating
from jaxbid.presets.experts import SUFFIX, Source, read_weights, shipped, write_weights

# Of each file this many planes are kept, each cut to this side, and of the folder this many files.
_PLANES, _SIDE, _FILES = 4, 768, 100
# A case is measured once and then serves this many updates.
_VISITS = 4
_RATE = 0.01


@validating
def learn_prior(
    folder: Source,
    target: Source,
    *,
    updates: int = 600,
    start: Source | None = None,
    seed: int = 0,
    force: bool = False,
    progress: Callable[[float, str], None] | None = None,
) -> Path:
    """Learn a prior from sharp images, and write it to a file, whose name then serves as a `model`.

    The images are blurred and made noisy in many ways, and the prior learns to restore them.

    Args:
        folder: Holds clean, sharp images of at least 128 pixels a side, in any format that can be restored.
            Each plane of a stack counts as an image, and so does each channel that is not a colour.
        target: The file to write. Its name ends in `.npz`.
        updates: The number of steps of the optimiser.
        start: An earlier file to go on from. By default the prior that was learned on photographs.
        seed: Chooses the examples.
        force: Replace `target` if it exists.
        progress: Called now and then with the share of the work that is done, and a few words on it.

    Raises:
        ValueError: If an argument or an image cannot be used; the message says why.
    """
    if importlib.util.find_spec("optax") is None:
        raise ImportError("Learning a prior needs optax: pip install 'jaxbid[learn]'.")
    from jaxbid.learning.training import train

    folder, target, report = Path(folder), Path(target), progress or (lambda done, what: None)
    if not isinstance(updates, Integral) or updates < 1:
        raise ValueError(f"updates must be a whole number from 1 up, but is {updates!r}.")
    if target.suffix != SUFFIX:
        raise ValueError(f"The name of a prior's file must end in {SUFFIX}, but is {target}.")
    if not folder.is_dir():
        raise ValueError(f"There is no folder {folder}.")
    io.check_destination(target, overwrite=force)
    weights, rng = shipped() if start is None else read_weights(start), np.random.default_rng(seed)
    report(0.0, "preparing examples")
    images = _sharp_images(folder, rng)
    colours, count = [each for each in images if len(each) == 3], -(-updates // _VISITS)
    pools = [
        [Case(rng, among, channels) for _ in range(count)]
        for among, channels in ((images, 1), (colours, 3) if colours else (images, 1))
    ]
    weights = train(rng, weights, pools, updates, _RATE, lambda done, _: report(done / updates, "learning"))
    with io.StagedFiles(overwrite=force) as files, files.open(target) as stream:
        write_weights(stream, weights)
    return target


def _sharp_images(folder: Path, rng: Generator) -> list[Pixels]:
    """With channels first, from 0 to 1."""
    paths, images = images_in(folder, lambda note: None), []
    for path in (paths[index] for index in rng.permutation(len(paths))[:_FILES]):
        images += (found := _planes(io.read_image(path), rng))
        if not found:
            flaws = f"is under {SMALLEST} pixels a side, is constant, or has NaN or infinite values"
            warnings.warn(f"{path} was passed over: it {flaws}.", stacklevel=3)
    if not images:
        raise ValueError(f"No image in {folder} can be learned from.")
    return images


def _planes(picture: io.Picture, rng: Generator) -> list[Pixels]:
    if min(picture.length("Y"), picture.length("X")) < SMALLEST:
        return []
    inner = [picture.axes.index(axis) for axis in ("SYX" if picture.colour == "rgb" else "YX")]
    pixels = np.moveaxis(picture.pixels, inner, range(-len(inner), 0))
    stack, planes = pixels.reshape(-1, 3 if picture.colour == "rgb" else 1, *pixels.shape[-2:]), []
    for index in rng.permutation(len(stack))[:_PLANES]:
        top, left = (rng.integers(max(n - _SIDE, 0) + 1) for n in stack.shape[2:])
        plane = stack[index, :, top : top + _SIDE, left : left + _SIDE].astype(np.float32)
        if np.isfinite(plane).all() and np.ptp(plane) > 0:
            planes.append((plane - plane.min()) / np.ptp(plane))
    return planes
