"""The evaluation data, and the papers' protocol for degrading an image and scoring its restoration.

`JAXBID_DATA` names the folder of data. The scoring programs lie beside that folder.
"""

import importlib
import os
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

RESULTS = Path(__file__).resolve().parents[1] / "results"


def data_folder():
    folder = os.environ.get("JAXBID_DATA")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("Set JAXBID_DATA to the folder of evaluation data.")
    return Path(folder)


def results_folder(name):
    """Where one experiment writes its files."""
    (RESULTS / name).mkdir(parents=True, exist_ok=True)
    return RESULTS / name


def program(name):
    """A scoring program as a module: `"referee"` or `"field"`."""
    folder = data_folder().resolve().parent
    if not (folder / f"{name}.py").is_file():
        raise SystemExit(f"The scoring program is missing: {folder / name}.py")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    return importlib.import_module(name)


def referee():
    """`referee().SETS[name]` is a set's cases and its restoration weight."""
    return program("referee")


def classic(name, size=256):
    """A standard grey image, such as `"lena"` or `"cameraman"`, in 0..255."""
    return np.asarray(Image.open(data_folder() / "classic" / f"{name}{size}.png").convert("L"), float)


def halved(name):
    """A standard image of 512 pixels, averaged down to 256. That makes the papers' Lena."""
    return classic(name, 512).reshape(256, 2, 256, 2).mean((1, 3))


def astro(name):
    """A FITS frame: `"saturn"`, `"saturn_psf"` or `"M51"`."""
    from astropy.io import fits

    return np.asarray(fits.getdata(data_folder() / "astro" / f"{name}.fits"), float)


def shepp_logan(size=256):
    """scikit-image's phantom, resized by nearest neighbour, in 0..255."""
    from skimage import data, transform

    return 255 * transform.resize(data.shepp_logan_phantom(), (size, size), order=0, anti_aliasing=False)


def random_shake(side, seed):
    """The trail of a camera whose velocity wanders smoothly."""
    velocity = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(2, 2000)), 120, mode="wrap")
    path = velocity.cumsum(1)
    path -= path.mean(1, keepdims=True)
    path *= (side / 2 - 2) / np.abs(path).max()
    fine = np.histogram2d(*path, bins=4 * side, range=[[-side / 2, side / 2]] * 2)[0]
    psf = ndimage.gaussian_filter(fine, 1.5).reshape(side, 4, side, 4).sum((1, 3))
    return psf / psf.sum()


def sample_scenes():
    """Ten of scikit-image's pictures by name, grey, in 0..1."""
    from skimage import color, data

    names = "astronaut chelsea coffee rocket coins brick gravel moon immunohistochemistry hubble_deep_field"
    pictures = {name: getattr(data, name)() for name in names.split()}
    return {name: color.rgb2gray(each) if each.ndim == 3 else each / 255 for name, each in pictures.items()}


def unseen():
    """Cases like the referee's, of scenes and shakes on which no prior or schedule was tuned."""
    for row, (name, scene) in enumerate(sample_scenes().items()):
        for seed, side in enumerate((15, 29, 55), start=3 * row):
            if 7 * side < min(scene.shape):
                yield referee().synthesize(f"{name}_{side}", scene, random_shake(side, seed), 0.01, seed)


def gaussian_psf(variance, size=21):
    profile = np.exp(-((np.arange(size) - size // 2) ** 2) / (2 * variance))
    return np.outer(profile, profile) / profile.sum() ** 2


def box_psf(size=9):
    return np.full((size, size), 1 / size**2)


def blur_periodically(sharp, psf):
    placed = np.pad(psf, [(0, n - k) for n, k in zip(sharp.shape, psf.shape, strict=True)])
    placed = np.roll(placed, [-(k // 2) for k in psf.shape], range(psf.ndim))
    return np.fft.ifftn(np.fft.fftn(sharp) * np.fft.fftn(placed)).real


def add_noise(blurred, bsnr, seed=0):
    """Add white noise whose variance is `bsnr` dB below that of `blurred`."""
    std = np.sqrt(blurred.var() / 10 ** (bsnr / 10))
    return blurred + std * np.random.default_rng(seed).standard_normal(blurred.shape)


def observe(sharp, psf, bsnr, seed=0):
    """A periodically blurred, noisy copy of `sharp`."""
    return add_noise(blur_periodically(sharp, psf), bsnr, seed)


def isnr(sharp, observed, restored):
    """The improvement in signal-to-noise ratio, in dB, with no alignment."""
    before, after = (np.sum((sharp - np.asarray(each, float)) ** 2) for each in (observed, restored))
    return float(10 * np.log10(before / after))
