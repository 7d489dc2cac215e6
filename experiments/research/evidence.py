"""The evidence of five PSF widths, each on a support of its own, against the dense closed form.

python -m experiments.research.evidence
"""

import numpy as np
from scipy import linalg, signal

import jaxbid as jb

WIDTHS, TRUE = (0.8, 1.1, 1.5, 2.0, 2.6), 1.5
WHITE, SMOOTH, NOISE = 4.0, 300.0, 0.01
PRIORS = (jb.Prior("identity", lambda s: s**2 / 2, WHITE), jb.SAR(SMOOTH))
# The scene is a window on a periodic one of this side, which is as good as endless.
_WORLD = 256


def kernel(width):
    form = jb.GaussianPSF(width)
    return np.asarray(form.render((form.extent(),) * 2))


def spectrum():
    cosines = np.cos(2 * np.pi * np.fft.fftfreq(_WORLD))
    return 1 / (WHITE + SMOOTH * (1 - np.add.outer(cosines, cosines) / 2) ** 2)


def drawn(side, seed=0):
    rng = np.random.default_rng(seed)
    scene = np.fft.ifft2(np.fft.fft2(rng.standard_normal((_WORLD, _WORLD))) * spectrum() ** 0.5).real
    blurred = signal.fftconvolve(scene, kernel(TRUE), "valid")[:side, :side]
    return np.float32(blurred + NOISE * rng.standard_normal(blurred.shape))


def closed_form(observed, psf, mask=None):
    """From the covariance of the observed pixels, which knows of no canvas."""
    covariances = np.fft.ifft2(spectrum() * np.abs(np.fft.fft2(psf, (_WORLD, _WORLD))) ** 2).real
    rows, columns = np.nonzero(np.ones(observed.shape) if mask is None else mask)
    matrix = covariances[np.subtract.outer(rows, rows), np.subtract.outer(columns, columns)]
    lower = linalg.cholesky(matrix + NOISE**2 * np.eye(len(rows)), lower=True)
    white = linalg.solve_triangular(lower, observed[rows, columns], lower=True)
    return -(white @ white + len(rows) * np.log(2 * np.pi)) / 2 - np.log(np.diag(lower)).sum()


def main():
    for side in (24, 56):
        observed = drawn(side)
        print(f"{side}², true width {TRUE}")
        for width in WIDTHS:
            model = jb.Model(PRIORS, kernel(width), jb.GaussianNoise(NOISE**-2))
            found, exact = jb.evidence(model, observed), closed_form(observed, model.psf)
            miss = abs(float(found) / exact - 1)
            print(
                f"  {width}, support {len(model.psf)}: {found}, dense {exact:.2f}, off by {miss:.3%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
