"""What each place of a restored picture shows of its own errors. No clue depends on the units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.measure.kernels import from_transfer, resized, second_moments, transfer
from jaxbid.measure.periodic import steepness_on
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.scipy_parts import fft, ndimage
from jaxbid.measure.spectrum import power_of
from jaxbid.measure.statistics import binned
from jaxbid.operators.space import centre_window, fast_size
from jaxbid.search.doubt import Doubt

Clues = Float[np.ndarray, "_rows _columns _clues"]

# Clues are kept for squares of this side, and are means over these many of them.
_SQUARE, _SPANS = 4, (3, 9, 27)


class Probes(NamedTuple):
    """Filters that are matched to a PSF, and what is the same at all places.

    A sharp scene knows nothing of the PSF, so it has as much power in the valleys of the PSF's spectrum as
    on the ridges beside them. Where the blur was another, restoring has overfilled the valleys.

    Attributes:
        filters: Those that pass the valleys and the ridges, and one that gives the effect of the PSF's error.
    """

    filters: Float[np.ndarray, "3 height width"]
    traits: tuple[float, ...]

    @staticmethod
    def of(psf: Pixels, damping: float, doubt: Doubt | None) -> "Probes":
        """`damping` is the variance of the noise over that of the scene's steps."""
        width = float(np.trace(second_moments(psf))) ** 0.5
        grid = (fast_size(int(np.clip(16 * width, 32, 384))),) * 2
        power, steepness = power_of(transfer(psf, grid)), steepness_on(grid)
        lags = np.hypot(*np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in grid)))

        def smoothed(values: Pixels) -> Pixels:
            return fft.rfft2(fft.irfft2(values, grid) * np.exp(-((lags / 2 / width) ** 2))).real

        relief, passed = np.log(power + 3e-3) - smoothed(np.log(power + 3e-3)), np.abs(smoothed(power))
        bands = [
            np.maximum(side * relief, 0) * np.sqrt(steepness * passed / (passed + 0.02)) for side in (-1, 1)
        ]
        sizes = [np.sqrt(np.mean(each**2 / (steepness + 0.01))) + 1e-3 for each in bands]
        error = 0 * power if doubt is None else doubt.power(grid)
        error = np.sqrt(error * power) / (power + damping * steepness + 1e-6)
        spectra = (bands[0] / sizes[0], bands[1] / sizes[1], error)
        traits = (np.log(width), np.log(np.linalg.norm(psf)), np.log(sizes[0]), np.log(damping) / 2)
        return Probes(
            np.stack([from_transfer(each.astype(np.complex64), grid, grid) for each in spectra]),
            tuple(map(float, traits)),
        )

    def energies(self, canvas: Pixels, observed: Pixels, votes: Pixels, noise: Pixels) -> "Energies":
        """`canvas` is the restored scene around the frame, and `noise` a variance. Black is 0."""
        frame, spectrum = centre_window(observed.shape, canvas.shape), fft.rfft2(canvas)
        responses = (
            fft.irfft2(spectrum * fft.rfft2(fft.ifftshift(resized(each, canvas.shape))), canvas.shape)[frame]
            for each in self.filters.astype(canvas.dtype)
        )
        restored, maps = canvas[frame], [each**2 for each in responses]
        for image in (restored, observed):
            squares = sum(np.diff(image, axis=axis, append=image.take([-1], axis)) ** 2 for axis in (0, 1))
            maps += [squares, np.sqrt(squares)]
        maps += [ndimage.laplace(each) ** 2 for each in (restored, observed)]
        maps += [(restored - observed) ** 2, np.minimum(restored, 0) ** 2, observed**2, *votes, noise]
        return Energies(np.stack([binned(each, _SQUARE) for each in maps]).astype(float), self.traits)


class Energies(NamedTuple):
    """Means over the squares."""

    maps: Float[np.ndarray, "maps rows columns"]
    traits: tuple[float, ...]

    def clues(self) -> Clues:
        logs = [np.log(ratio) for span in _SPANS for ratio in _ratios(*_around(self.maps, span))]
        return np.stack([*logs, *(np.full_like(logs[0], each) for each in self.traits)], -1).astype(
            np.float32
        )

    def spread_clues(self, variance: Pixels, traits: tuple[float, ...]) -> Clues:
        """With those of the posterior's `variance`, and of the effect of the PSF's error."""
        maps, logs = np.stack([binned(variance, _SQUARE), self.maps[2], self.maps[-1]]), []
        for span in _SPANS:
            own, error, noise = _around(maps, span) + 1e-30
            logs += [np.log(own / noise), np.log(error / own + 1e-2)]
        more = np.stack([*logs, *(np.full_like(logs[0], each) for each in traits)], -1)
        return np.concatenate([self.clues(), more.astype(np.float32)], -1)


def _around(
    maps: Float[np.ndarray, "maps rows columns"], span: int
) -> Float[np.ndarray, "maps rows columns"]:
    return np.abs(ndimage.uniform_filter(maps, span, axes=(1, 2)))


def _ratios(*maps: Pixels) -> list[Pixels]:
    valleys, ridges, _, steps, sizes, seen_steps, seen_sizes, bends, seen_bends, *rest = maps
    change, negative, light, say, unexplained, noise = rest
    noise = noise + 1e-30
    steps, seen_steps, change = (each + noise for each in (steps, seen_steps, change))
    return [
        (valleys + noise / 4) / (ridges + noise / 4),
        (ridges + noise / 4) / steps,
        change / seen_steps,
        steps / seen_steps,
        (sizes**2 + noise) / steps,
        (seen_sizes**2 + noise) / seen_steps,
        (bends + noise) / steps,
        (seen_bends + noise) / seen_steps,
        negative / change + 1e-3,
        change / (light + change) + 1e-4,
        unexplained / (say + 0.3) + 1e-3,
        seen_steps / noise,
    ]
