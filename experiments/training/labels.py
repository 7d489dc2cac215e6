"""What a restoration really gains with a candidate."""

import dataclasses

import numpy as np

import jaxbid as jb
from jaxbid.measure.kernels import trimmed
from jaxbid.presets.counts import photon_counts
from jaxbid.presets.default import picture
from jaxbid.restore.planning import plan
from jaxbid.restore.request import Request
from jaxbid.restore.scene import Scenes
from jaxbid.search.judging.judge import SHARES

# A change of this mean square to a sharp picture counts as a loss of 3 dB.
_NOTICED = 2e-4


def unlearned(measured):
    """The default's last step without learned weights, so that the labels do not depend on those."""
    return photon_counts(measured) if measured.is_counts else picture(measured)


def photograph(shot, curve, preset, psf=None, *, uncertainty=False):
    """The request to restore a shot, whose channels come first and whose white is 1."""
    return Request(
        image=shot,
        weight=None,
        psf=psf,
        psf_size=None,
        preset=preset,
        boundary="unknown",
        noise_std=None,
        spacing=None,
        clip_level=1.0,
        uncertainty=uncertainty,
        curves={curve: 1.0},
    )


def restored(shot, psf, curve, model=None):
    """By default without the learned prior, so that the contests outlast its weights."""
    preset = jb.presets.get(model) if model else jb.Preset([jb.Adaptive(unlearned)], span=1.0)
    psf = trimmed(psf, 1e-5) / psf.sum()
    request = photograph(shot[None], curve, preset)
    scenes = Scenes(request)
    # The inspector is trained after the judge.
    restorer = dataclasses.replace(plan(request, scenes.under(curve), psf).restorer, inspector=None)
    return np.clip(restorer(scenes.block).layers[0, 0], 0, 1)


def gains(shot, truth, image):
    """In dB, at each share of the way from the shot to the image."""
    images = (shot + share * (image - shot) for share in SHARES)
    if np.array_equal(shot, truth):
        return np.array([-10 * np.log10(1 + np.mean((each - shot) ** 2) / _NOTICED) for each in images])
    return 10 * np.log10(error(shot, truth) / np.array([error(each, truth) for each in images]))


def error(image, truth):
    """The mean square inside a margin, at the best shift, which a blind method cannot know."""
    axes, inner = range(image.ndim), tuple(slice(n // 14, -(n // 14)) for n in image.shape)
    centred = np.zeros_like(truth)
    centred[inner] = truth[inner] - truth[inner].mean()
    steps = [np.diff(each, axis=-1, append=0) + np.diff(each, axis=0, append=0) for each in (centred, image)]
    match = np.fft.irfftn(np.fft.rfftn(steps[0]) * np.fft.rfftn(steps[1]).conj(), image.shape, axes)
    near = np.ix_(*[np.arange(-min(8, n // 14), min(8, n // 14) + 1) for n in image.shape])
    shift = np.subtract(
        np.unravel_index(match[near].argmax(), match[near].shape), np.array(match[near].shape) // 2
    )
    moved = (np.roll(image, shift, tuple(axes)), image)
    return min(_within_a_pixel(each, truth, inner) for each in moved[: 1 + shift.any()])


def _within_a_pixel(image, truth, inner):
    """To first order, a small shift adds a multiple of the gradient."""
    residual = (image - truth)[inner].ravel()
    slopes = np.array(
        [np.gradient((image + truth) / 2, axis=axis)[inner].ravel() for axis in range(image.ndim)]
    )
    shift = np.linalg.solve(slopes @ slopes.T + 1e-9 * np.eye(image.ndim), slopes @ residual)
    return float(np.mean((residual - np.clip(shift, -0.7, 0.7) @ slopes) ** 2))
