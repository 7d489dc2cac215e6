"""Telling a PSF from the same one turned half round, which has the same power spectrum."""

import numpy as np
from jaxtyping import Complex

from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.operators.space import fast_size
from jaxbid.restore.request import Pixels


def orientation_evidence(psf: Pixels, spectrum: PowerSpectrum) -> float:
    """How much sparser the edges are after a linear restoration with `psf` than with `psf` turned round.

    A symmetric PSF gives 0, and so does texture that is nearly Gaussian. The wrong way round gives less.
    """
    frame, (_, noise, detail) = spectrum.gradient.shape[1:], spectrum.explain(psf)
    axes, grid = tuple(range(-psf.ndim, 0)), tuple(map(fast_size, np.maximum(frame, psf.shape).tolist()))
    placed = np.pad(psf, [(0, n - k) for n, k in zip(grid, psf.shape, strict=True)])
    transfer = np.fft.rfftn(np.roll(placed, [-(k // 2) for k in psf.shape], axes).astype(np.float32))
    frequencies = [np.fft.fftfreq(n) for n in grid[:-1]] + [np.fft.rfftfreq(grid[-1])]
    steepness = sum(np.ix_(*(2 - 2 * np.cos(2 * np.pi * each) for each in frequencies)))
    evened = np.fft.rfftn(spectrum.gradient, grid, axes)
    evened /= np.abs(transfer) ** 2 + 4 * (noise / detail) ** 2 * steepness
    margins = np.minimum(np.array(psf.shape) // 2, np.array(frame) // 4)
    inner = tuple(map(slice, margins, frame - margins))

    def sparsity(phase: Complex[np.ndarray, "*frequencies"]) -> float:
        squares = np.sum(np.fft.irfftn(evened * phase, grid, axes)[:, *inner] ** 2, axis=0) + 1e-30
        return float(np.log(squares.mean() / np.sqrt(squares).mean() ** 2))

    return sparsity(transfer.conj()) - sparsity(transfer)


def doubt(psf: Pixels, spectrum: PowerSpectrum) -> float:
    """1 for no blur. A scene's own patterns can lend a wrong PSF the right spectrum, but not clean edges."""
    return spectrum.misfit(psf) / spectrum.unblurred_misfit - orientation_evidence(psf, spectrum)


def is_credible(psf: Pixels, spectrum: PowerSpectrum) -> bool:
    """Whether a PSF explains a fair part of the spectrum, or else clearly cleans the edges."""
    return (
        spectrum.misfit(psf) < 0.55 * spectrum.unblurred_misfit or orientation_evidence(psf, spectrum) > 0.06
    )
