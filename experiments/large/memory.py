"""Peak memory and processor time of `jaxbid deblur` as the image grows.

    python -m experiments.large.memory [CASE...]

A case is a shape such as `8192x8192`, which goes from Zarr to Zarr with a known PSF.
`256x512x512:sar1` names a model. Each runs in a process of its own, on Linux.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments import datasets
from experiments.running import process

CASES = ("2048x2048", "4096x4096", "8192x8192", "64x256x256", "256x512x512")
# By number of axes: the Gaussian PSF's widths, and the chunks of the input.
WIDTHS = {2: (2.0, 2.0), 3: (2.0, 1.2, 1.2)}
CHUNKS = {2: (512, 512), 3: (64, 128, 128)}


def write_store(path, shape):
    """Blurred boxes that repeat from chunk to chunk, under noise that does not."""
    import zarr
    from scipy import ndimage

    rng, chunks = np.random.default_rng(0), CHUNKS[len(shape)]
    boxes = np.kron(rng.uniform(2000, 30000, [n // 16 for n in chunks]), np.ones((16,) * len(shape)))
    blurred = ndimage.gaussian_filter(boxes, WIDTHS[len(shape)], mode="wrap")
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="uint16")
    for index in np.ndindex(array.cdata_shape):
        array.blocks[index] = np.rint(blurred + rng.normal(0, 200, chunks)).astype("uint16")


def run(case, folder):
    size, _, model = case.partition(":")
    shape = tuple(map(int, size.split("x")))
    write_store(folder / "in.zarr", shape)
    psf = "gaussian:" + ",".join(map(str, WIDTHS[len(shape)]))
    options = "--psf", psf, "--model", model or "auto"
    done = process("-m", "jaxbid", "deblur", folder / "in.zarr", "-o", folder / "out.zarr", *options)
    return np.prod(shape) / 1e6, done.peak, done.cpu_seconds


def main():
    print("| case | megapixels | peak memory, GB | CPU, s | CPU per megapixel, s |\n" + "| --- " * 5 + "|")
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory(dir=datasets.results_folder("large")) as folder:
            size, peak, seconds = run(case, Path(folder))
        print(f"| {case} | {size:.1f} | {peak:.2f} | {seconds:.0f} | {seconds / size:.1f} |", flush=True)


if __name__ == "__main__":
    main()
