"""Other people's programs, timed. Each function takes arrays in 0..1 and returns (seconds, result).

The seconds are wall time, the best of a few runs after one to warm up. This file is also the script that
SCICO's interpreter runs, so it imports nothing of the project, and each peer's libraries only where needed.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

REPEATS = 3


def best_of(run):
    """The least time of `run()` once it is warm, and its result."""
    result, least = run(), math.inf
    for _ in range(REPEATS):
        start = time.perf_counter()
        result = run()
        least = min(least, time.perf_counter() - start)
    return least, result


def anger(program, blurred, support):
    """The PSF alone, in convolution orientation, by `estimate-kernel` of Anger, Delbracio and Facciolo.

    It runs with its default settings. The time includes starting it, and its reading and writing one TIFF.
    """
    import tifffile

    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "blurred.tif"), Path(folder, "psf.tif")
        tifffile.imwrite(source, np.float32(255 * blurred), metadata=None)
        seconds, _ = best_of(lambda: _call(program, support, source, target))
        psf = np.squeeze(tifffile.imread(target)).astype(float)
    return seconds, psf / psf.sum()


def unsupervised_wiener(blurred, psf):
    """scikit-image's, with its defaults. It takes the boundary as periodic."""
    from skimage import restoration

    return best_of(lambda: restoration.unsupervised_wiener(blurred, psf, rng=0)[0])


def richardson_lucy(blurred, psf, iterations=50):
    """scikit-image's, by default with its own number of iterations. It takes the scene as black outside."""
    from skimage import restoration

    counts = np.maximum(blurred, 0)
    return best_of(lambda: restoration.richardson_lucy(counts, psf, iterations, clip=False))


def redlionfish(blurred, psf, iterations):
    """Its Richardson-Lucy for the CPU."""
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    return best_of(lambda: doRLDeconvolutionFromNpArrays(blurred, psf, niter=iterations, method="cpu"))


def deconwolf(program, blurred, psf, iterations, *, periodic):
    """Its accelerated Richardson-Lucy, on all cores. The time includes starting it, and three TIFF files."""
    import tifffile

    with tempfile.TemporaryDirectory() as folder:
        source, kernel, target = (Path(folder, f"{name}.tif") for name in ("blurred", "psf", "restored"))
        for path, array in ((source, blurred), (kernel, psf)):
            tifffile.imwrite(path, np.float32(array), metadata=None, photometric="minisblack")
        options = "--iter", iterations, "--threads", os.cpu_count(), "--float", "--overwrite", "--out", target
        command = program, *options, *["--periodic"] * periodic, source, kernel
        # It may leave FFTW's plans where it runs.
        seconds, _ = best_of(lambda: _call(*command, folder=folder))
        return seconds, tifffile.imread(target)


def scico_tv(python, blurred, psf, weight, iterations=50):
    """SCICO's ADMM on `|psf * x - blurred|² / 2 + weight * TV(x)`, with a periodic boundary.

    It runs under the interpreter `python`, as SCICO may need another JAX. Compilation is not counted.
    """
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "problem.npz"), Path(folder, "result.npz")
        np.savez(source, blurred=blurred, psf=psf, weight=weight, iterations=iterations)
        # -P keeps this folder, whose modules could hide installed ones, off the path.
        _call(python, "-P", __file__, source, target)
        with np.load(target) as result:
            return float(result["seconds"]), result["image"]


def _scico_tv_here(blurred, psf, weight, iterations):
    from scico import functional, linop, loss, numpy as snp
    from scico.optimize.admm import ADMM, CircularConvolveSolver

    observed, kernel = snp.array(np.float32(blurred)), snp.array(np.float32(psf))
    blur = linop.CircularConvolve(kernel, observed.shape, h_center=[side // 2 for side in psf.shape])
    solver = ADMM(
        f=loss.SquaredL2Loss(y=observed, A=blur),
        g_list=[float(weight) * functional.L21Norm()],
        C_list=[linop.FiniteDifference(observed.shape, circular=True)],
        rho_list=[20 * float(weight)],
        x0=observed,
        maxiter=int(iterations),
        subproblem_solver=CircularConvolveSolver(),
    )

    def run():
        # A new solver would compile its operators again, so this one is sent back to its start.
        solver.x = observed
        solver.z_list, solver.z_list_old = solver.z_init(observed)
        solver.u_list = solver.u_init(observed)
        return np.asarray(solver.solve())

    return best_of(run)


def _call(*command, folder=None):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=folder)
    if done.returncode:
        raise RuntimeError(f"{command[0]} ended with status {done.returncode}:\n{done.stderr}")


if __name__ == "__main__":
    elapsed, restored = _scico_tv_here(**np.load(sys.argv[1]))
    np.savez(sys.argv[2], seconds=elapsed, image=restored)
