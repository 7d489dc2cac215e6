"""How much of the gap between the nominal PSF's error and the true one's does `refine_optics` close?

    python -m experiments.instruments.aberrations [CASE...]

The errors are relative, under the nominal, the refined and the true PSF, of two restorations: Richardson-Lucy
at its best iteration, and `deconvolve`.

Each stack is cut from a wider scene, blurred by a PSF larger than the stack, and has photon noise, read
noise, a gain and an offset, none of which the fit is told. The settings were tuned at seed 0, under the oil
and the confocal optics, on all scenes but `points`.
"""

import sys
import time

import numpy as np
from scipy import fft, ndimage, signal

import jaxbid as jb

FRAME, MARGIN, SUPPORT = (32, 64, 64), 16, (47, 95, 95)
GAIN, OFFSET, READ_NOISE = 2, 100, 3
ITERATIONS = 200
OPTICS = {
    "oil": {"na": 1.4, "wavelength": 520, "index": 1.515, "spacing": (0.25, 0.1, 0.1)},
    "water": {"na": 1.2, "wavelength": 600, "index": 1.33, "spacing": (0.3, 0.11, 0.11)},
    "confocal": {"na": 1.4, "wavelength": 520, "index": 1.515, "spacing": (0.2, 0.08, 0.08), "pinhole": 1},
}
# Half a wave, as it is variously meant: from peak to valley, as the factor of 6r⁴ - 6r² + 1, and as the RMS.
VALLEY, FACTOR, RMS = 0.5 / 1.5 / 5**0.5, 0.5 / 5**0.5, 0.5
# The scene, the optics, the aberrations, and the photons at the peak.
CASES = [
    ("points", "oil", {"spherical": VALLEY}, 1000),
    ("shells", "water", {"spherical": -VALLEY}, 1000),
    ("balls", "water", {"spherical": FACTOR}, 200),
    ("fibres", "oil", {"spherical": -FACTOR}, 1000),
    ("nuclei", "water", {"spherical": FACTOR}, 3000),
    ("balls", "confocal", {"spherical": -FACTOR}, 200),
    ("points", "water", {"spherical": -RMS}, 1000),
    ("shells", "oil", {"spherical": RMS}, 3000),
    ("balls", "oil", {"spherical": -RMS}, 500),
    ("fibres", "water", {"spherical": 0.0}, 100),
    ("nuclei", "oil", {"spherical": 0.0}, 300),
    ("balls", "oil", {"spherical": 0.12, "coma_x": 0.1, "astigmatism": -0.08}, 1000),
]


def scene(kind, spacing, rng):
    shape = (FRAME[0], *(n + 2 * MARGIN for n in FRAME[1:]))
    grid, extent = np.moveaxis(np.indices(shape), 0, -1) * spacing, np.multiply(shape, spacing)

    def place():
        return rng.uniform((1.5, 0, 0), extent - (1.5, 0, 0))

    def distance():
        return np.linalg.norm(grid - place(), axis=-1)

    if kind == "balls":
        return sum(rng.uniform(1, 4) * (distance() < rng.uniform(0.2, 0.6)) for _ in range(30))
    if kind == "shells":
        return sum(
            rng.uniform(1, 4) * np.exp(-(((distance() - rng.uniform(0.7, 1.4)) / 0.1) ** 2))
            for _ in range(10)
        )
    if kind == "nuclei":
        grain = ndimage.gaussian_filter(rng.normal(size=shape), (0.8, 2, 2))
        return np.exp(0.6 * grain / grain.std()) * np.any([distance() < 1.5 for _ in range(5)], axis=0)
    light = np.zeros(shape)
    for _ in range(25 if kind == "fibres" else 150):
        steps = np.cumsum(0.05 * rng.normal(size=(400 if kind == "fibres" else 1, 3)), axis=0)
        steps += rng.normal(size=3) * (0.3, 1, 1)
        path = (place() + np.cumsum(0.02 * steps / np.linalg.norm(steps, axis=1)[:, None], axis=0)) / spacing
        inside = ((path >= 2) & (path < np.subtract(shape, 2))).all(axis=1)
        np.add.at(light, tuple(path[inside].astype(int).T), rng.uniform(1, 3))
    return ndimage.gaussian_filter(light, (0.4, 0.7, 0.7))


def richardson_lucy(photons, psf):
    """Each iterate. The scene goes on past the frame (Bertero and Boccacci's weights)."""
    canvas = [fft.next_fast_len(n + k - 1, real=True) for n, k in zip(FRAME, psf.shape, strict=True)]
    centred = np.pad(psf, [(0, n - k) for n, k in zip(canvas, psf.shape, strict=True)])
    transfer = fft.rfftn(np.roll(centred, [-(k // 2) for k in psf.shape], (0, 1, 2)))
    frame = tuple(map(slice, FRAME))

    def spread(values):
        return fft.irfftn(fft.rfftn(values, canvas) * transfer.conj(), canvas)

    seen, image = spread(np.ones_like(photons)), np.full(canvas, photons.mean())
    for _ in range(ITERATIONS):
        predicted = fft.irfftn(fft.rfftn(image) * transfer, canvas)[frame]
        ratio = np.maximum(photons, 0) / np.maximum(predicted, 1e-3)
        image = image * np.maximum(1 + (spread(ratio) - seen) / np.maximum(seen, 0.01), 0)
        yield image[frame]


def measure(seed, kind, objective, aberrations, peak):
    rng, optics = np.random.default_rng(seed), OPTICS[objective]
    true = jb.OpticsPSF(**optics, aberrations=aberrations)
    nominal = jb.OpticsPSF(**optics, aberrations=dict.fromkeys(aberrations, 0))
    light, frame = scene(kind, optics["spacing"], rng), (slice(None), *[slice(MARGIN, -MARGIN)] * 2)
    blurred = np.maximum(signal.fftconvolve(light, true.render(SUPPORT), "same")[frame], 0)
    truth, expected = (peak * (each / blurred.max() + 0.01) for each in (light[frame], blurred))
    stack = GAIN * rng.poisson(expected) + rng.normal(OFFSET, READ_NOISE, FRAME)

    start = time.perf_counter()
    refined = jb.refine_optics(stack, nominal)
    seconds = time.perf_counter() - start

    def error(image):
        return np.linalg.norm(image - truth) / np.linalg.norm(truth)

    photons, cells = np.float32((stack - OFFSET) / GAIN), []
    psfs = [np.float32(form.render(true.support(FRAME))) for form in (nominal, refined, true)]
    options = {"model": "fluorescence", "spacing": true.spacing}
    for before, after, best in (
        [min(map(error, richardson_lucy(photons, psf))) for psf in psfs],
        [error(jb.deconvolve(photons, psf, **options).image) for psf in psfs],
    ):
        cells.append(f"{before:.3f}, {after:.3f}, {best:.3f}")
        cells.append(f"{(before - after) / (before - best):.0%}" if before > best else "no gap")
    terms = [f"{size:.2f} → {refined.aberrations[name]:.2f}" for name, size in aberrations.items()]
    return f"| {kind} | {objective} | {peak} | {', '.join(terms)} | {' | '.join(cells)} | {seconds:.0f} |"


if __name__ == "__main__":
    jb.enable_cache()
    print(
        "| scene | optics | photons | true → found | Richardson-Lucy | closed | jaxbid | closed | seconds |"
    )
    for number in map(int, sys.argv[1:]) if sys.argv[1:] else range(len(CASES)):
        print(measure(100 + number, *CASES[number]), flush=True)
