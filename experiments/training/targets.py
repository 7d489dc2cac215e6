"""What an error in a PSF costs: the error of a linear restoration of the true scene, at the best shift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbid.measure.kernels import shrunk, transfer
from jaxbid.measure.periodic import steepness_on
from jaxbid.measure.spectrum import power_of
from jaxbid.search.judging.trial import Trial

GRID = (64, 64)
# A restoration that keeps edges leaves about this share of a linear one's error.
_FLOOR = 0.5
_ANGLES = 2 * np.pi * np.stack(np.meshgrid(np.fft.fftfreq(64), np.fft.rfftfreq(64), indexing="ij"))
# Each column of a real FFT but the outer two stands for two.
_COUNTS = np.r_[1, np.full(31, 2), 1].astype(np.float32)


class Target(NamedTuple):
    """The true transfer function, the scene's power and the damping; the errors before and at best."""

    transfer: np.ndarray
    power: np.ndarray
    damping: np.ndarray
    before: np.ndarray
    best: np.ndarray


def target(case, curve, factor, sample):
    psf = case.psf if factor == 1 else shrunk(case.psf, factor)
    truth = case._replace(shot=case.truth).plane(curve).shrunk(factor).window(sample.plane.values.shape)
    steepness, trial = steepness_on(GRID), Trial(sample, psf)
    taper = np.outer(*[np.sin(np.pi * (np.arange(64) + 0.5) / 64) ** 2] * 2)
    steps = truth.levelled().spectrum((31, 31)).gradient
    segments = np.lib.stride_tricks.sliding_window_view(steps, GRID, (1, 2))[:, ::32, ::32]
    power = power_of(np.fft.rfft2(segments * taper)).mean((1, 2)).sum(0) / np.sum(taper**2)
    power *= _COUNTS * (steepness > 0) / np.maximum(steepness, 1e-9)
    true, damping = transfer(psf, GRID), trial.damping * steepness + 1e-9
    gain, noise = power_of(true), _COUNTS * trial.noise**2
    best = _FLOOR * np.sum((power * damping**2 + noise * gain) / (gain + damping) ** 2)
    before = np.sum(power * power_of(1 - true) + noise)
    return Target(true, *(np.asarray(each, np.float32) for each in (power, damping, before, best)))


def shortfall(psf, target):
    """In dB, how much worse this PSF restores than the true one."""
    own = jnp.fft.rfft2(jnp.roll(jnp.pad(psf, (0, 64 - len(psf))), -(len(psf) // 2), (0, 1)))
    weights = [
        target.power * gain / (gain + target.damping) ** 2
        for gain in (each.real**2 + each.imag**2 for each in (own, target.transfer))
    ]
    shift = jax.lax.stop_gradient(_best_shift(weights[1] * own * target.transfer.conj()))
    error = own * jnp.exp(1j * jnp.tensordot(shift, _ANGLES, 1)) - target.transfer
    return 10 * jnp.log10(1 + jnp.sum(sum(weights) / 2 * (error.real**2 + error.imag**2)) / target.best)


def _best_shift(cross):
    """The peak of a correlation: to the pixel, and then by Newton's method."""
    peak = jnp.argmax(jnp.fft.irfft2(cross / _COUNTS, GRID))
    shift = (jnp.array(jnp.unravel_index(peak, GRID), float) + 32) % 64 - 32
    curvature = jnp.einsum("aij,bij,ij->ab", _ANGLES, _ANGLES, jnp.abs(cross)) + 1e-12 * jnp.eye(2)
    for _ in range(4):
        turned = cross * jnp.exp(1j * jnp.tensordot(shift, _ANGLES, 1))
        shift -= jnp.linalg.solve(curvature, jnp.sum(_ANGLES * turned.imag, (1, 2)))
    return shift
