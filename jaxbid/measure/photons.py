"""How the noise of an image grows with its light, and whether it shows sources on a dark ground."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.annotations import Pixels
from jaxbid.measure.statistics import averaged, binned, finest_noise, patched

# The pixels are ranked by brightness, and their noise is measured between these quantiles.
_RANKS = (0, 0.25, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99, 0.997, 1)
_FEWEST = 30
# The darkest part of an image is at this quantile. A lower one is more often a flaw.
_DARKEST = 0.03
# Above this share of the way to the clip level, a part of the noise is cut off.
_UNCLIPPED = 0.95
# Past this many times the finest noise, what larger pixels show is more likely the scene.
COARSEST_GRAIN = 4
# An offset that is taken too high would cut into a haze, so it is put this much further below the ground.
_OFFSET_MARGIN = 1.3
# A black that is further below than this many ranges constrains nothing, and only costs precision.
_DEEPEST = 10
# The peakedness past which a dark scene is one of sources, past which any with photon noise is, and which no
# photograph reaches.
_PEAKED, _VERY_PEAKED, _ONLY_SOURCES = 3, 12, 50
# Within this many deviations of the ground a place is empty, or dim.
_EMPTY, _DIM = 2, 15
# Where no photon noise shows, sources are told from a dark picture by lighting less than this share of it.
_SPARSE = 0.1


class Light(NamedTuple):
    """The noise's variance at a value is `noise**2 + shot * (value - ground)`.

    Attributes:
        ground: The level of the darkest part: the sky, or a camera's offset and the stray light.
        noise: The standard deviation there.
        shot: The variance that each unit of light adds: one over the photons in a unit, or 0.
        black: The level of no light. No scene is darker.
        peakedness: How many times further the brightest part is above the median than the ground is below.
        lit: The share of the frame that is not empty.
    """

    ground: float
    noise: float
    shot: float
    black: float
    median: float
    peakedness: float
    lit: float = 1.0

    def variance(self, values: Pixels | float) -> Pixels | np.floating:
        return self.noise**2 + self.shot * np.maximum(values - self.ground, 0)

    def is_counts(self, axes: int, is_colour: bool) -> bool:
        """Whether it shows things that shine on a dark ground, rather than a picture of lit surfaces."""
        rise = self.median - self.ground
        has_photons = self.shot * (1 + self.peakedness) * (rise + self.noise) > self.noise**2 > 0
        if self.peakedness > _ONLY_SOURCES or (has_photons and axes == 3):
            return True
        is_dark = rise < _DIM * self.noise if has_photons else self.lit < _SPARSE
        is_likely = (self.peakedness > _PEAKED and is_dark) or (
            self.peakedness > _VERY_PEAKED and has_photons
        )
        return is_likely and not is_colour

    def lowered(self, by: float) -> "Light":
        return self._replace(ground=self.ground - by, black=self.black - by, median=self.median - by)


def measure_light(image: Pixels, zero: float = 0.0, clip_level: float = math.inf) -> Light:
    """The image is NaN where it was not observed. `zero` is the value that stands for no light."""
    is_seen = np.isfinite(image)
    if not is_seen.any():
        return Light(zero, 0.0, 0.0, zero, zero, 0.0)
    if image.ndim == 2 and not (is_seen[:, 1:] & is_seen[:, :-1]).any():
        # A colour of a mosaic has its neighbours two pixels away.
        row, column = np.argwhere(is_seen)[0] % 2
        image, is_seen = image[row::2, column::2], is_seen[row::2, column::2]
    levels = (local := averaged(whole := patched(image), 1))[is_seen]
    ground, median = np.quantile(_sampled(levels), [_DARKEST, 0.5]).tolist()
    brightest = float(levels.max())
    is_clipping = local > ground + _UNCLIPPED * (clip_level - ground)
    variance, shot = _photon_transfer(np.where(is_clipping, np.nan, image), local, ground)
    grain = _grain(np.where(local <= median, image, np.nan))
    noise = grain * math.sqrt(variance)
    # A camera's offset is where the noise would vanish. Data whose sky was taken away go below zero.
    offset = ground - _OFFSET_MARGIN * variance / shot if shot else zero
    darkest = float(np.quantile(binned(whole, 4), _DARKEST / 10))
    black = min(max(zero, offset, ground - _DEEPEST * (brightest - ground)), darkest)
    peakedness = (brightest - median) / (median - ground + noise + 1e-30)
    lit = float(np.mean(levels > ground + _EMPTY * noise))
    return Light(ground, noise, grain**2 * shot, black, median, peakedness, lit)


def _photon_transfer(image: Pixels, local: Pixels, ground: float) -> tuple[float, float]:
    """The variance at the ground, and its slope."""
    ripple = image
    for axis in (axis for axis, size in enumerate(image.shape) if size > 2):
        ripple = np.diff(ripple, 2, axis) / math.sqrt(6)
        local = local[(slice(None),) * axis + (slice(1, -1),)]
    # Areas that are empty have no noise, and say nothing of the rest.
    is_used = np.isfinite(ripple) & (ripple != 0)
    squares, levels = _sampled(ripple[is_used]).astype(float) ** 2, _sampled(local[is_used])
    order, ends = np.argsort(levels), np.round(np.multiply(_RANKS[1:-1], len(levels))).astype(int)
    parts = [part for part in np.split(order, ends) if len(part) >= _FEWEST]
    if not parts:
        return finest_noise(image) ** 2, 0.0
    variances = np.array([_robust_mean(squares[part]) for part in parts])
    levels = np.array([np.median(levels[part]) for part in parts], float)
    # Neighbouring differences share pixels, so each axis halves the independent ones.
    errors = variances * np.sqrt(3 * 2**image.ndim / np.array([len(part) for part in parts]))
    rises = levels[1:] - levels[0] + 1e-30
    slopes, slack = (variances[1:] - variances[0]) / rises, np.hypot(errors[1:], errors[0]) / rises
    # Within the noise, a pixel's rank says nothing of its light.
    is_brighter = rises > 2 * math.sqrt(variances[0])
    slopes, slack = slopes[is_brighter], slack[is_brighter]
    if not len(slopes):
        return variances[0], 0.0
    # Detail only ever adds to the ripple, so the brightness with the lowest sure slope is the cleanest.
    shot = max(float(slopes[np.argmin(slopes + 3 * slack)]), 0.0)
    return max(variances[0] - shot * (levels[0] - ground), variances[0] / 4), shot


def _sampled(values: Float[np.ndarray, " pixels"]) -> Float[np.ndarray, " fewer"]:
    return values[:: 1 + 2 * (len(values) // 80_000)]


def _robust_mean(squares: Float[np.ndarray, " pixels"]) -> float:
    """Without the few that an edge or a flaw has made huge. A median would stick to steps in low counts."""
    return float(np.mean(np.minimum(squares, 8 * np.quantile(squares, 0.7))))


def _grain(dark: Pixels) -> float:
    """Resampling and stacking smooth the finest noise away, which larger pixels show."""
    finest, coarse = finest_noise(dark), binned(dark, 2)
    if finest == 0 or np.isfinite(coarse).sum() < 100 * _FEWEST:
        return 1.0
    return float(
        np.clip(math.sqrt(dark.size / coarse.size) * finest_noise(coarse) / finest, 1, COARSEST_GRAIN)
    )
