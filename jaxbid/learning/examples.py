"""Sharp images, spoilt by a made-up camera, and measured as `deconvolve` measures."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage

from jaxbid.annotations import Pixels
from jaxbid.learning.cameras import between, drawn_camera, misestimated
from jaxbid.measure.kernels import from_transfer, transfer, trimmed
from jaxbid.measure.plane import NO_CLIPPING, Measurements, Plane
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.numbers import leaf
from jaxbid.presets.experts import Setting
from jaxbid.presets.padding import bridged

# A patch wraps round. It is long enough to hide a margin in, which the sweeps must learn to settle.
PATCH, _OVERLAP = (120, 48), 8
SMALLEST = PATCH[0] + _OVERLAP
# The side of the window that is measured.
_WINDOW = 256
# The share of the scenes that are dark, with lamps that clip.
_NIGHTS = 0.14


class Example(NamedTuple):
    """A patch in linear light, with the PSF that is assumed. `truth` is as it is stored."""

    observed: Pixels
    weight: Pixels
    psf: Pixels
    truth: Pixels
    black: Pixels
    is_encoded: np.ndarray
    setting: Setting


class Case:
    """One scene before one camera. Measuring is slow, so each case gives many examples."""

    def __init__(self, rng: Generator, images: Sequence[Pixels], channels: int) -> None:
        is_night = rng.random() < _NIGHTS
        self.camera = camera = drawn_camera(rng, channels, is_night)
        self.light = _scene(rng, images[int(rng.integers(len(images)))], channels, camera.curve)
        self.light = _with_lamps(rng, self.light) if is_night and not camera.curve.is_linear else self.light
        psf_error = between(rng, 0.2, 1.2) if camera.psf.size > 1 and rng.random() < 0.6 else 0.0
        self.severity = psf_error * rng.lognormal(0, 0.3)
        clip = NO_CLIPPING if camera.curve.is_linear else 1 - 1e-5
        given = camera.read**0.5 if camera.shot == camera.grain == 0 and rng.random() < 0.4 else None
        planes = [
            Plane(each, None, each >= clip, given, clip, 0.0, 1 - 1 / camera.curve.exponent)
            for each in camera(rng, _seamless(self.light))
        ]
        lights, core = [each.light() for each in planes], trimmed(self._assumed(rng), 1e-3)
        self.black, self.margin = min(each.black for each in lights), len(core) - 1
        measured = [
            plane.lowered(self.black)
            .without_lamps()
            .measure(core, light.lowered(self.black), is_estimated=psf_error > 0)
            for plane, light in zip(planes, lights, strict=True)
        ]
        self.setting = Setting.of(Measurements.pooled(measured), psf_error)

    def example(self, rng: Generator) -> Example:
        light = np.rot90(self.light, int(rng.integers(4)), (1, 2))[..., :: rng.choice([-1, 1])]
        top, left = (rng.integers(n - k - _OVERLAP + 1) for n, k in zip(light.shape[1:], PATCH, strict=True))
        light = _seamless(light[:, top : top + PATCH[0] + _OVERLAP, left : left + PATCH[1] + _OVERLAP])
        seen = PATCH[0] - min(self.margin, 56) * (rng.random() < 0.3)
        first = PATCH[0] // 2 - seen // 2
        shot = self.camera(rng, light)[:, first : first + seen] - self.black
        observed, weight = map(np.stack, zip(*(bridged(each, None, PATCH) for each in shot), strict=True))
        psf = _in_place(self._assumed(rng), self.camera.psf)
        curve = self.camera.curve
        truth = light if curve.is_linear else curve.from_light(np.clip(light, 0, 1))
        arrays = (observed, weight, psf, truth, self.black)
        arrays = (np.asarray(each, np.float32) for each in arrays)
        # The wider the margin, the softer the split that settles it.
        setting = dataclasses.replace(self.setting, softness=leaf(self.setting.softness * seen / PATCH[0]))
        return Example(*arrays, np.asarray(not curve.is_linear), setting)  # pyright: ignore

    def _assumed(self, rng: Generator) -> Pixels:
        return misestimated(rng, self.camera.psf, self.severity) if self.severity else self.camera.psf


def _scene(rng: Generator, image: Pixels, channels: int, curve: ToneCurve) -> Pixels:
    """A window in linear light. Under no curve, the image's values are taken for light."""
    side = min(*image.shape[1:], round(_WINDOW * (rng.uniform(1, 1.8) if rng.random() < 0.4 else 1)))
    top, left = (rng.integers(n - side + 1) for n in image.shape[1:])
    stored = image[:, top : top + side, left : left + side]
    if side > _WINDOW:
        shrunk = (
            Image.fromarray(each).resize((_WINDOW, _WINDOW), Image.Resampling.LANCZOS) for each in stored
        )
        stored = np.stack([np.asarray(each) for each in shrunk])
    stored = np.clip(stored, 0, 1) ** rng.uniform(0.8, 1.25)
    if rng.random() < 0.25:
        stored = ndimage.gaussian_filter(stored, rng.uniform(0.35, 0.7), axes=(1, 2))
    if channels < len(stored):
        stored = np.tensordot(rng.dirichlet([3, 4, 2]), stored, 1)[None]
    elif channels > 1 and rng.random() < 0.5:
        # Other hues, and purer ones, than a few images have.
        stored = np.clip(stored + rng.uniform(-0.3, 1.3) * (stored - stored.mean(0)), 0, 1)[
            rng.permutation(3)
        ]
    return curve.to_light(stored.astype(np.float32))


def _with_lamps(rng: Generator, light: Pixels) -> Pixels:
    light = light * np.float32(rng.uniform(0.2, 0.6))
    for top, left, height, width in rng.integers(1, (*light.shape[1:], 8, 8), (rng.integers(2, 9), 4)):
        colour = rng.uniform(0.5, 1, (len(light), 1, 1))
        light[:, top : top + height, left : left + width] = between(rng, 2, 50) * colour
    return light


def _in_place(psf: Pixels, true: Pixels) -> Pixels:
    """On the patch, moved to where it best matches `true`. A blind result may lie anywhere."""
    own, turns = (
        transfer(psf, PATCH),
        np.stack(np.meshgrid(fft.fftfreq(PATCH[0]), fft.rfftfreq(PATCH[1]), indexing="ij")),
    )
    cross = own * transfer(true, PATCH).conj()
    weighted = turns * np.minimum(np.abs(cross), 0.01) / (np.sum(turns**2, 0) + 1e-3)
    shift = np.linalg.solve(
        np.einsum("aij,bij->ab", weighted, turns), np.sum(weighted * np.angle(cross), (1, 2))
    )
    return from_transfer(own * np.exp(-1j * np.tensordot(shift, turns, 1)), PATCH, PATCH)


def _seamless(light: Pixels) -> Pixels:
    """Each end is faded into the opposite one, so that wrapping round adds no edge."""
    fade = np.linspace(0, 1, _OVERLAP + 2, dtype=np.float32)[1:-1]
    for _ in range(2):
        joint = fade * light[..., :_OVERLAP] + (1 - fade) * light[..., -_OVERLAP:]
        light = np.concatenate([joint, light[..., _OVERLAP:-_OVERLAP]], -1).swapaxes(1, 2)
    return light
