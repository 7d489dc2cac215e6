"""Whether a restoration agrees with its data: by its residuals, its total light and its negative light."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbid.annotations import Pixels
from jaxbid.measure.kernels import reach, resized, second_moments
from jaxbid.measure.photons import COARSEST_GRAIN, Light
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.scipy_parts import fft
from jaxbid.measure.statistics import averaged
from jaxbid.operators.space import centre_window

# A place counts if blurring it once more changes it by this many variances of the noise.
_TELLING = 3.0
# No noise is taken to be less than this share of the range, which no PSF is known better than.
_PRECISION = 1e-3
# Fewer such pixels than this decide nothing.
_FEWEST = 30
# The share of the structure that may stay unexplained. A right PSF leaves a few hundredths, and one that is
# twice too wide several tenths.
_UNEXPLAINED = 0.2
# The factor by which the light may change, besides what the PSF carries over the border.
_LIGHT = 1.25
# The negative light that a result may have, as a share of all its light.
_NEGATIVE = 0.08


class Agreement(NamedTuple):
    """Sums over the observed pixels, which add up over channels and tiles.

    Attributes:
        evidence: The weight of the places where the blur shows.
        unexplained: The same, times the share of each one's structure that is left in the residual.
        light: That of the result, and `observed` that of the data.
        least: The least light that the result should have, and `most` the most.
    """

    evidence: float = 0.0
    unexplained: float = 0.0
    observed: float = 0.0
    least: float = 0.0
    most: float = 0.0
    light: float = 0.0
    negative: float = 0.0

    @staticmethod
    def total(parts: Iterable["Agreement"]) -> "Agreement":
        return Agreement(*map(sum, zip(*parts, strict=True)))

    @property
    def objection(self) -> str | None:
        """Why the result cannot be right."""
        if not self.least <= self.light <= self.most:
            return f"Restoring with this PSF multiplied the light by {self.light / (self.observed or 1):.2g}"
        if self.evidence > _FEWEST and self.unexplained > _UNEXPLAINED * self.evidence:
            share = self.unexplained / self.evidence
            return f"Blurred again, the result misses {share:.0%} of the image's detail"
        if self.negative > _NEGATIVE * self.light > 0:
            return f"Restoring with this PSF made {self.negative / self.light:.0%} of the light negative"
        return None


class Check(NamedTuple):
    """What one channel is checked against.

    Attributes:
        span: The range of the values in all channels.
        is_positive: Whether 0 can mean no light.
    """

    psf: Pixels
    light: Light
    span: float
    clip_level: float
    is_positive: bool

    def noise(self, values: Pixels) -> Pixels:
        """Its variance."""
        return np.asarray(self.light.variance(values)) + (_PRECISION * self.span) ** 2 + 1e-30

    def __call__(
        self,
        canvas: Pixels,
        observed: Pixels,
        weight: Pixels | None,
        *,
        wraps: bool,
        grid: PSFGrid | None = None,
    ) -> Agreement:
        """`canvas` is the restored scene around the frame. Unless it `wraps`, its border is not judged.

        A `grid` over the frame takes the place of the PSF.
        """
        psf, light = self.psf, self.light
        radius = int(np.clip(np.trace(second_moments(psf)) ** 0.5, 2, 8))
        is_seen = is_used = np.ones(observed.shape, bool) if weight is None else weight > 0
        if (is_clipped := observed >= self.clip_level).any():
            is_used = is_used & (averaged(is_clipped, 2 * radius) < 1e-4)
        if not wraps:
            inner = np.maximum(observed.shape - 2 * reach(psf, 0.98), np.floor_divide(observed.shape, 3))
            is_used = is_used & resized(np.ones(inner, np.float32), observed.shape).astype(bool)
            canvas = np.pad(canvas, [(side // 2, side // 2) for side in psf.shape], "edge")
        if not is_used.any():
            return Agreement()
        frame, axes = centre_window(observed.shape, canvas.shape), range(canvas.ndim)
        spectrum = fft.rfftn(np.fft.ifftshift(resized(psf, canvas.shape)).astype(canvas.dtype))

        def blurred(scene: Pixels) -> Pixels:
            if grid is not None:
                return grid.seen_from([-part.start for part in frame]).blurred(scene)
            return fft.irfftn(fft.rfftn(scene) * spectrum, canvas.shape, axes)

        data = (predicted := blurred(canvas)).copy()
        data[frame] = np.where(is_used, observed, predicted[frame])
        # By its own value, a pixel that happened to count no photon would have no noise.
        precision = (
            is_used * (1 if weight is None else weight) / self.noise(np.maximum(data, predicted)[frame])
        )
        residual, structure = (
            averaged(np.minimum(precision * (data - each)[frame] ** 2, 10 / _PRECISION**2), radius)
            for each in (predicted, blurred(data))
        )
        kept = _kept(psf, observed.shape, canvas.shape)
        before, after = (_total(each[is_seen], light) for each in (observed, canvas[frame]))
        slack, shortfalls = (
            _LIGHT / kept**2,
            np.maximum(light.black - light.noise - canvas[frame][is_seen], 0),
        )
        return Agreement(
            *_votes(residual, structure, is_used),
            observed=before,
            # A clipped lamp may hold any amount, and a result need not show all that lies past white.
            least=-np.inf if is_clipped.any() else before / slack,
            most=np.inf if is_clipped.any() else before * slack,
            light=after,
            negative=float(np.sum(shortfalls, dtype=float)) if self.is_positive else 0.0,
        )


def _votes(residual: Pixels, structure: Pixels, is_used: Bool[np.ndarray, "..."]) -> tuple[float, float]:
    """Each place counts by the logarithm of its structure, so a cosmic ray cannot outvote the scene."""
    # Noise may be coarser than it was measured, which the quiet places show.
    quiet = np.mean(residual[is_used & (structure <= np.quantile(structure[is_used], 0.25))])
    noise = float(np.clip(quiet, 1, COARSEST_GRAIN**2))
    evidence = is_used * np.log(np.maximum(structure / noise / (1 + _TELLING), 1))
    shares = np.clip((residual - noise) / np.maximum(structure - noise, noise), 0, 1)
    return float(evidence.sum(dtype=float)), float(np.sum(evidence * shares, dtype=float))


def _total(values: Pixels, light: Light) -> float:
    """Noise and a sky that was taken away count as light, so that an empty frame has some."""
    return float(np.sum(values - light.black + light.noise, dtype=float))


def _kept(psf: Pixels, frame: tuple[int, ...], canvas: tuple[int, ...]) -> float:
    """The share of an even scene's light that the PSF leaves inside the frame."""
    shares = np.abs(psf) / np.abs(psf).sum()
    for axis, (side, n, period) in enumerate(zip(psf.shape, frame, canvas, strict=True)):
        inside = np.maximum(1 - np.abs(np.arange(side) - side // 2) * (n < period) / n, 0)
        shares = shares * inside.reshape(-1, *[1] * (psf.ndim - 1 - axis))
    return float(shares.sum())
