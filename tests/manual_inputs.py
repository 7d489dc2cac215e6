"""Small stand-ins for the reader's own files, which the examples of the how-to guides name.

They share a few shapes, since every new shape is compiled.
"""

import numpy as np
import tifffile
import zarr
from astropy.io import fits
from PIL import Image
from scipy import ndimage, signal
from skimage import data

import jaxbid as jb


def write_inputs(folder):
    rng = np.random.default_rng(0)
    _write_photographs(folder, rng)
    _write_stacks(folder, rng)
    _write_star_field(folder, rng)


def _write_photographs(folder, rng):
    def smeared(scene, axis, length=7, gamma=1.0):
        light = ndimage.uniform_filter1d((scene / 255) ** gamma, length, axis).clip(0)
        stored = 255 * light ** (1 / gamma) + rng.normal(0, 1, scene.shape)
        return Image.fromarray(np.uint8(stored.round().clip(0, 255)))

    scene = data.coffee()[:340, 100:500]
    smeared(scene, 0, length=13, gamma=2.2).save(folder / "shaken.jpg", quality=95)
    small = scene[::4, ::4][:64, :64]
    for name in ("photos", "shots"):
        (folder / name).mkdir()
    for axis, name in enumerate("ab"):
        smeared(small, 1, gamma=2.2).save(folder / "photos" / f"{name}.jpg", quality=95)
        smeared(small[..., 1], axis).save(folder / "shots" / f"{name}.png")
    zarr.save_array(folder / "slide.zarr", np.asarray(smeared(small[..., 1], 1)))


def _write_stacks(folder, rng):
    def write(name, stack):
        metadata = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
        tifffile.imwrite(folder / name, stack, imagej=True, resolution=(10, 10), metadata=metadata)

    psf = jb.OpticsPSF(1.2, 520, 1.33, spacing=(0.3, 0.1, 0.1)).render((11, 23, 23))
    write("bead.tif", np.float32(psf))
    cells = 200.0 * (ndimage.gaussian_filter(rng.normal(size=(12, 24, 24)), (1, 3, 3)) > 0.03)
    write("cells.tif", np.uint16(rng.poisson(signal.fftconvolve(cells, psf, "same") + 2)))


def _write_star_field(folder, rng):
    sky = np.zeros((200, 200))
    sky[40::60, 40::60] = 50_000
    fits.writeto(folder / "field.fits", np.float32(rng.poisson(ndimage.gaussian_filter(sky, 2.5) + 100)))
