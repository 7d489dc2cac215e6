"""Writes the `.unfinished` folders here. Run it with version 0.1.0 as the `jaxbid` that Python finds.

Each job is cut short after some tiles. A fingerprint holds the input's path and time, so these are fixed.
"""

import os
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from scipy import ndimage

HERE = Path(__file__).parent
# By input: its flags, and the number of tiles that are finished.
JOBS = {
    "photo.tif": ("--psf-size 9", 1),
    "stack.tif": ("--psf psf.csv --noise-std 20 --clip-level 4000", 4),
    "plane.tif": ("--psf airy:1.5", 1),
}


@contextmanager
def at_a_fixed_place_and_time(source):
    os.utime(source, ns=(10**18, 10**18))
    folder = os.fsencode(Path().resolve()) + os.fsencode(os.sep)
    with mock.patch.object(Path, "__bytes__", lambda path: os.fsencode(path).replace(folder, b"/data/")):
        yield


def write_inputs():
    rng, psf = np.random.default_rng(0), np.eye(5) / 5
    scene = np.kron(rng.uniform(0.1, 0.9, (1, 6, 12)) * [[[1]], [[0.8]], [[0.6]]], np.ones((1, 8, 8)))
    light = ndimage.convolve(scene, psf[None]) + rng.normal(0, 0.005, scene.shape)
    np.savetxt("psf.csv", psf, delimiter=",")
    encoded = np.rint(255 * (1.055 * light ** (1 / 2.4) - 0.055)).astype("uint8")
    tifffile.imwrite("photo.tif", np.moveaxis(encoded, 0, -1))
    counts = np.rint(4000 * light[:, :16]).astype("uint16")
    tifffile.imwrite("stack.tif", counts, imagej=True, metadata={"axes": "CYX"})
    tifffile.imwrite("plane.tif", counts[0])


def interrupt(source, flags, count):
    from jaxbid import io
    from jaxbid.cli import main
    from jaxbid.restore import tiles

    save, saved = io.TileFolder.save, []

    def save_some(folder, *tile):
        if len(saved) == count:
            raise KeyboardInterrupt
        saved.append(save(folder, *tile))

    with (
        mock.patch("jaxbid.cli.memory._BYTES_PER_SAMPLE", 1e7),
        mock.patch("jaxbid.cli.memory.threads", lambda options: 1),
        mock.patch.dict(tiles._CANVAS, {2: 96}),
        mock.patch.dict(tiles._REACHES, {2: 1}),
        mock.patch.dict(tiles._MARGINS, {2: 1}),
        mock.patch.object(io.TileFolder, "save", save_some),
        at_a_fixed_place_and_time(source),
    ):
        assert main(["deblur", source, "-o", f"sharp-{source}", *flags.split()]) == 130


if __name__ == "__main__":
    os.chdir(HERE)
    write_inputs()
    for source, (flags, count) in JOBS.items():
        interrupt(source, flags, count)
