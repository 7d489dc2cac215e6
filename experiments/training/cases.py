"""Spoilt pictures with their truth. A case follows from its seed alone."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage, signal

from experiments.training import scenes
from experiments.training.troubles import Troubles
from jaxbid.learning import blurs
from jaxbid.measure.plane import Plane
from jaxbid.measure.tone import ToneCurve

KINDS = {
    "slight": 0.19,
    "shake": 0.27,
    "long": 0.09,
    "line": 0.07,
    "defocus": 0.09,
    "bell": 0.04,
    "turn": 0.06,
    "sharp": 0.10,
    "focus": 0.09,
}
WIDE = ("long", "wide defocus")
LINEAR, SRGB = ToneCurve("linear"), ToneCurve("srgb")


class Case(NamedTuple):
    """`shot` and `truth` are stored values, and `curve` is the standard one nearest to the camera's."""

    kind: str
    shot: np.ndarray
    truth: np.ndarray
    psf: np.ndarray
    curve: ToneCurve

    def plane(self, curve):
        light = curve.to_light(self.shot)
        return Plane(light, None, self.shot >= 0.998, None, 0.998, 0.0, 1 - 1 / curve.exponent)


def case(seed, kinds=KINDS, side=None, noise=1.0, mix=None, *, is_rough=False):
    """A case that `is_rough` may have any of the `Troubles` too."""
    rng = np.random.default_rng([seed, 7])
    troubles = Troubles.drawn(np.random.default_rng([seed, 19]), is_rough)
    kind = rng.choice(list(kinds), p=np.divide(list(kinds.values()), sum(kinds.values())))
    usual = 500 if kind in WIDE else 256 if rng.random() < 0.22 else 402
    side = usual if side is None or kind in WIDE else side
    margin = 36 if kind in WIDE else 16
    light = scenes.scene(rng, side + 2 * margin, mix or scenes.MIXES[seed // 1000 % 2])
    is_night = rng.random() < 0.12
    curve, response = _response(rng)
    response = response if curve.is_linear else troubles.with_shoulder(response)
    if curve.is_linear and rng.random() < 0.7:
        # Benchmarks blur the stored values of a picture as if they were light.
        light, is_night = SRGB.from_light(light), False
    if kind == "focus" or rng.random() < 0.15:
        light = _out_of_focus(
            rng, light, rng.uniform(0.3, 0.92) if kind == "focus" else rng.uniform(0.2, 0.6)
        )
    light = _at_night(rng, light) if is_night else light * max(1, rng.normal(0.9, 0.25))
    light = light if curve.is_linear else troubles.with_lights(light)
    exposed, psf = _exposed(rng, kind, light, troubles)
    inner = (slice(margin, -margin),) * 2
    sensed = _sensed(rng, exposed[inner], curve, is_night)
    shot = (
        _processed(rng, troubles.denoised(response(sensed)))
        if noise == 1
        else response(noise * sensed + (1 - noise) * exposed[inner])
    )
    # A picture that is as sharp as it can be should come back as it is.
    truth = shot if kind in ("sharp", "focus") else response(light[inner])
    return Case(str(kind), shot.astype(np.float32), truth.astype(np.float32), psf, curve)


def _response(rng):
    """No curve, the standard one, or a camera's own, with more contrast in its middle tones."""
    curve = LINEAR if rng.random() < 0.3 else SRGB
    if curve.is_linear or rng.random() < 0.6:
        return curve, lambda light: curve.from_light(np.clip(light, 0, 1))
    power, punch = rng.uniform(0.85, 1.25), rng.uniform(0, 0.5)

    def response(light):
        stored = SRGB.from_light(np.clip(light, 0, 1)) ** power
        return stored + punch * (3 * stored**2 - 2 * stored**3 - stored)

    return curve, response


def _out_of_focus(rng, light, share):
    mask = scenes.patches(rng, light.shape, share)
    return light + mask * (_blurred(light, blurs.aperture(rng, rng.uniform(1.5, 8))) - light)


def _at_night(rng, light):
    light = light * rng.uniform(0.15, 0.7)
    for _ in range(rng.integers(0, 16)):
        (top, left), (height, width) = rng.integers(0, len(light), 2), rng.integers(1, 9, 2)
        light[top : top + height, left : left + width] = np.exp(rng.uniform(0.5, 4))
    return light


def _exposed(rng, kind, light, troubles):
    """The light on the sensor, and the PSF in the middle of the frame."""
    if kind in ("sharp", "focus"):
        return light, np.ones((1, 1))
    if kind == "turn":
        return _turned(rng, light)
    if kind == "defocus":
        psf = blurs.aperture(rng, np.exp(rng.uniform(np.log(1.6), np.log(10))))
    elif kind == "wide defocus":
        psf = blurs.aperture(rng, rng.uniform(13, 28))
    elif kind == "bell":
        psf = blurs.bell(rng, rng.uniform(1.2, 3.6))
    else:
        length = rng.uniform(*{"slight": (2.5, 8), "long": (29, 72), "line": (4, 27)}.get(kind, (8, 28)))
        points = blurs.straight(rng) if kind == "line" or rng.random() < 0.04 else blurs.path(rng)
        points, lens = troubles.with_rest(length * points), blurs.lens(rng) * troubles.softness(length)
        if kind == "long" and (turn := troubles.turn()):
            return _turning(light, points, turn * np.linspace(-0.5, 0.5, points.shape[1]), lens, 4)
        psf = blurs.trail(points, lens)
        if kind == "shake" and rng.random() < 0.08:
            psf = signal.convolve(psf, blurs.aperture(rng, rng.uniform(1, 2.5)), method="direct")
    return _blurred(light, psf), psf


def _turned(rng, light):
    shift, lens = rng.uniform(3, 18) * blurs.path(rng), blurs.lens(rng)
    angle = blurs.path(rng, 1)[0] * np.exp(rng.uniform(np.log(1.5), np.log(12))) / 250
    return _turning(light, shift, angle, lens, 6)


def _turning(light, shift, angle, lens, cells):
    """A shake that also turns the camera, as a blend of local PSFs."""
    centres, place = np.linspace(0, len(light) - 1, cells), np.arange(len(light))
    shares = np.maximum(1 - np.abs(place - centres[:, None]) / centres[1], 0)
    exposed = np.zeros_like(light)
    for row, column in np.ndindex(cells, cells):
        down, right = centres[[row, column]] - len(light) / 2
        psf = blurs.trail(shift + angle * np.array([[right], [-down]]), lens)
        exposed += np.outer(shares[row], shares[column]) * _blurred(light, psf)
    return exposed, blurs.trail(shift, lens)


def _sensed(rng, light, curve, is_night):
    noise = rng.standard_normal(light.shape)
    if rng.random() < 0.2:
        # Demosaicing and denoising make the grain coarse.
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.4, 0.9))
        noise /= noise.std()
    if curve.is_linear and rng.random() < 0.75:
        return light + noise * np.exp(rng.uniform(np.log(0.0015), np.log(0.035)))
    photons = np.exp(rng.uniform(*np.log([250, 4000] if is_night else [1500, 60000])))
    return light + noise * np.sqrt(np.maximum(light, 0) * photons + rng.uniform(2, 25)) / photons


def _processed(rng, stored):
    """Sharpened and compressed, or rounded as the mean of three channels is."""
    is_compressed = rng.random() < 0.3
    if rng.random() < (0.7 if is_compressed else 0.05):
        stored = stored + rng.uniform(0.2, 0.9) * (
            stored - ndimage.gaussian_filter(stored, rng.uniform(0.7, 1.4))
        )
    if not is_compressed:
        levels = rng.choice([255, 500])
        return np.round(levels * np.clip(stored, 0, 1)) / levels
    picture, file = Image.fromarray(np.round(255 * np.clip(stored, 0, 1)).astype(np.uint8)), io.BytesIO()
    picture.save(file, "JPEG", quality=int(rng.integers(72, 98)))
    return np.asarray(Image.open(file)) / 255


def _blurred(light, psf):
    return signal.fftconvolve(np.pad(light, len(psf) // 2, "reflect"), psf.astype(np.float32), "valid")
