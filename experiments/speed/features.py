"""Every feature through every interface that reaches it, on a small and a large input, cold and warm.

Each row has a process of its own, which begins with an empty cache. As a script, this is that process.
"""

import itertools
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.instruments.specimens import SHAPES, specimen
from experiments.running import process

# No number was chosen on the inputs of this seed.
SEED = 4100
SIZES = ("small", "large")
PICTURE = {"gamma": "srgb", "channel_axis": -1, "clip_level": 255}


def photograph(is_large, *, is_known=False, turns=False, frames=1):
    """Of a quarter of a megapixel or of three, in eight bits of sRGB."""
    from experiments.speed import inputs

    shape = (1500, 2000) if is_large else (440, 560)
    shots = [inputs.photograph(SEED, shape, 20, shake=shake, turns=turns)[1:] for shake in range(frames)]
    pixels = np.uint8(np.round(255 * np.squeeze([shot for shot, _ in shots])))
    return pixels, shots[0][1] if is_known else None


def measurement(is_large, seed):
    """A specimen, mirrored to fill 256² or 2,048² pixels, or 16 × 64 × 64 or 64 × 256 × 256 voxels."""
    case = specimen(seed)
    sides = {2: ((256, 256), (2048, 2048)), 3: ((16, 64, 64), (64, 256, 256))}[case.psf.ndim][is_large]
    widths = [(0, max(n - m, 0)) for n, m in zip(sides, SHAPES[case.psf.ndim], strict=True)]
    return np.pad(case.observed, widths, "symmetric")[tuple(map(slice, sides))], case.psf


def grey(is_large, sides=(128, 512), *, is_known=False):
    pixels, psf = photograph(is_large, is_known=is_known)
    return np.float32(pixels[: sides[is_large], : sides[is_large], 1] / 255) ** 2.2, psf


class Feature(NamedTuple):
    """`options` are those of `deconvolve`, and `flags` those of the command, which reads a `suffix`."""

    made: Callable
    interfaces: tuple[str, ...]
    options: dict = {}  # noqa: RUF012
    flags: tuple[str, ...] = ()
    suffix: str = "tif"


_HELD, _ALL = ("arrays", "xarray", "command"), ("arrays", "xarray", "dask", "command")
_KNOWN = partial(photograph, is_known=True)
# These seeds give stars and cells without any trouble.
_STARS, _STACK = (partial(measurement, seed=88 * SEED + each) for each in (0, 40))
FEATURES = {
    "photograph": Feature(photograph, _ALL, PICTURE, suffix="jpg"),
    "known PSF": Feature(_KNOWN, _ALL, PICTURE, suffix="jpg"),
    "rotation": Feature(partial(photograph, turns=True), _HELD, PICTURE, suffix="jpg"),
    "burst": Feature(partial(photograph, frames=6), _HELD, PICTURE | {"frame_axis": 0}, ("--burst",), "jpg"),
    "stack": Feature(_STACK, _ALL),
    "stars": Feature(_STARS, _ALL, suffix="fits"),
    "error bars": Feature(_KNOWN, _ALL, PICTURE | {"uncertainty": True}, ("--std", "std.tif"), "jpg"),
    "error bars of a stack": Feature(_STACK, _ALL, {"uncertainty": True}, ("--std", "std.tif")),
    **{
        paper: Feature(grey, _HELD, {"model": paper, "psf_size": 31}, ("--model", paper, "--psf-size", "31"))
        for paper in ("tv1", "fast-tv1", "hsg", "student-t-vba", "nonstationary")
    },
    "gibbs": Feature(partial(grey, sides=(64, 128), is_known=True), ("gibbs",)),
    "report": Feature(_KNOWN, ("command",), flags=("--plot", "report.html"), suffix="jpg"),
    **{name: Feature(_KNOWN, ("command",), suffix=name) for name in ("png", "webp", "avif", "tif")},
    **{name: Feature(_STACK, ("command",), suffix=name) for name in ("npy", "mrc", "zarr")},
    "streaming": Feature(
        _STACK, ("command",), flags=("--memory-limit", "1GB", "--workers", "2"), suffix="zarr"
    ),
}


def call(feature, interface, pixels, psf):
    import jax

    import jaxbid as jb

    options = dict(feature.options)
    if interface == "gibbs":
        model = jb.Model(jb.TV(), psf, boundary="periodic")
        return np.asarray(jb.gibbs(model, pixels, key=jax.random.key(0), count=300, chains=2).image)
    if interface == "dask":
        import dask.array

        pixels = dask.array.from_array(pixels, 512)
    if interface == "xarray":
        import xarray

        names = ("frame" if "frame_axis" in options else "z", "y", "x", *["c"] * ("channel_axis" in options))
        pixels = xarray.DataArray(pixels, dims=names[-pixels.ndim :])
        options |= {key: pixels.dims[options[key]] for key in options.keys() & {"channel_axis", "frame_axis"}}
    return np.asarray(jb.deconvolve(pixels, psf, **options).image)


def written(pixels, path, *, is_burst=False):
    """By other libraries than jaxbid."""
    import mrcfile
    import tifffile
    import zarr
    from astropy.io import fits

    from experiments.speed.inputs import save

    if is_burst:
        for index, frame in enumerate(pixels):
            written(frame, path.with_suffix("") / f"{index}{path.suffix}")
        return path.with_suffix("")
    writers = {
        ".npy": np.save,
        ".fits": fits.writeto,
        ".mrc": mrcfile.write,
        ".zarr": lambda path, pixels: zarr.create_array(path, data=pixels),
        ".tif": partial(
            tifffile.imwrite, metadata={"axes": "YXS" if pixels.dtype == "u1" else "ZYX"[-pixels.ndim :]}
        ),
    }
    writers.get(path.suffix, lambda path, pixels: save(pixels / 255, path))(path, pixels)
    return path


def row(name, interface, pixels, psf, folder):
    """The seconds from an empty cache and then warm, and the peak memory. The command's include its start."""
    feature = FEATURES[name]
    if psf is not None:
        np.save(folder / "psf.npy", psf)
    if interface != "command":
        np.save(folder / "pixels.npy", pixels)
        run = process("-m", __name__, name, interface, folder, cache=folder / "cache")
        return *map(float, run.output.split()), run.peak
    source = written(pixels, folder / f"in.{feature.suffix}", is_burst="--burst" in feature.flags)
    words = ("deblur", source, "-o", f"out.{feature.suffix}", "--force", *feature.flags)
    words += ("--psf", "psf.npy") * (psf is not None) + ("--axes", "ZYX") * (feature.made is _STACK)
    cold, warm = (process("-m", "jaxbid", *words, cache=folder / "cache", folder=folder) for _ in range(2))
    return cold.seconds, warm.seconds, max(cold.peak, warm.peak)


def features(options):
    print("| Feature | Input | Interface | Cold (s) | Warm (s) | Peak (GB) |")
    for name, size in itertools.product(options.features or FEATURES, options.sizes):
        pixels, psf = FEATURES[name].made(size == "large")
        for interface in FEATURES[name].interfaces:
            if interface in (options.interfaces or [interface]):
                with tempfile.TemporaryDirectory() as folder:
                    figures = "{:.1f} | {:.2f} | {:.2f}".format(
                        *row(name, interface, pixels, psf, Path(folder))
                    )
                print(
                    f"| {name} | {' × '.join(map(str, pixels.shape))} | {interface} | {figures} |", flush=True
                )


if __name__ == "__main__":
    name, interface, folder = sys.argv[1:]
    arrays = [
        np.load(path) if path.exists() else None
        for path in (Path(folder, "pixels.npy"), Path(folder, "psf.npy"))
    ]
    for _ in range(2):
        start = time.perf_counter()
        call(FEATURES[name], interface, *arrays)
        print(time.perf_counter() - start)
