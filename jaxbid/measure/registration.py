"""Where one picture of a scene lies in another, and how much brighter it is."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbid.annotations import Pixels
from jaxbid.measure.scipy_parts import fft, ndimage
from jaxbid.measure.statistics import binned, patched
from jaxbid.operators.space import Shape, fast_size

Matrix = Float[np.ndarray, "3 3"]
Places = Float[np.ndarray, "2 *places"]

# The sides of the copies on which a pose is searched for, and on which it is settled.
_COARSEST, _FINEST = 96, 400
# The turns that are tried, in degrees, if none does not do. A telescope's mount may flip the field.
_TURNS = (180, *(sign * turn for turn in range(5, 46, 5) for sign in (1, -1)))
# Pictures of one scene correlate better than this, however they are blurred, and others worse.
ALIKE = 0.5
# Perspective is allowed for if it leaves less than this share of the misfit.
_PERSPECTIVE = 0.8
# The most steps of a descent, and the most pixels that take part in it.
_STEPS, _DRAWN = 8, 8000


def _motion(*entries: tuple[int, int, int]) -> Matrix:
    matrix = np.zeros((3, 3))
    for row, column, value in entries:
        matrix[row, column] = value
    return matrix


_RIGID = np.array([_motion((0, 2, 1)), _motion((1, 2, 1)), _motion((0, 1, -1), (1, 0, 1))])
_PROJECTIVE = np.array([_motion((*place, 1)) for place in np.ndindex(3, 3)][:-1])


class Pose(NamedTuple):
    """`frame(matrix @ place) = gain * reference(place) + offset`, for places (y, x, 1) about the centre."""

    matrix: Matrix = np.eye(3)
    gain: float = 1.0
    offset: float = 0.0

    @property
    def shift(self) -> tuple[float, float]:
        y, x = self.matrix[:2, 2].tolist()
        return y, x

    @property
    def turn(self) -> float:
        """In degrees, anticlockwise as a picture is shown."""
        (a, b), (c, d) = self.matrix[:2, :2]
        return math.degrees(math.atan2(c - b, a + d))

    def moved(self, step: Matrix) -> "Pose":
        matrix = self.matrix @ step
        return self._replace(matrix=matrix / matrix[2, 2])

    def shifted(self, by: Float[np.ndarray, "2"]) -> "Pose":
        return self.moved(np.eye(3) + np.tensordot(by, _RIGID[:2], 1))

    def then(self, rest: "Pose") -> "Pose":
        """With the pose that is left in a frame once this one has been undone."""
        return Pose(
            self.moved(rest.matrix).matrix, self.gain * rest.gain, self.offset + self.gain * rest.offset
        )

    def for_copy(self, shape: Shape, factor: int, *, back: bool = False) -> "Pose":
        """For a binned copy, whose centre is off by half of the pixels that were left over; or `back`."""
        change = np.diag([factor, factor, 1.0])
        change[:2, 2] = [-(n % factor) / 2 for n in shape]
        change = np.linalg.inv(change) if back else change
        return self._replace(matrix=np.linalg.inv(change)).moved(self.matrix @ change)

    def places(self, shape: Shape, pixels: Int[np.ndarray, "2 *places"]) -> Places:
        """Where a frame has these pixels of the reference, which may lie past its border."""
        centre = (np.array(shape, np.float32).reshape(2, *[1] * (pixels.ndim - 1)) - 1) / 2
        y, x = pixels.astype(np.float32) - centre
        *places, depth = (row[0] * y + row[1] * x + row[2] for row in self.matrix.astype(np.float32))
        return np.stack(places) / np.maximum(depth, 1e-3) + centre

    def undone(self, frame: Pixels, order: int = 3) -> Pixels:
        """The frame as the reference would show it."""
        places = self.places(frame.shape, np.indices(frame.shape))
        return (sampled(frame, places, order) - self.offset) / self.gain


def sampled(image: Pixels, places: Places, order: int = 3) -> Pixels:
    """By a spline of this order. It is NaN outside the image, and where that is NaN."""
    order *= not np.array_equal(places, np.round(places))
    values = ndimage.map_coordinates(patched(image), places, order=order, mode="mirror")
    is_lost = ((places < -0.01) | (places > np.array(image.shape)[:, None, None] - 0.99)).any(0)
    if (is_hole := np.isnan(image)).any():
        is_lost |= ndimage.map_coordinates(is_hole.astype(np.float32), places, order=1) > 0.3
    return np.where(is_lost, np.nan, values)


def located(reference: Pixels, frame: Pixels) -> tuple[Pose, float]:
    """The pose with no first guess, and how well the two then correlate. NaN was not observed."""
    factor = binning(reference.shape, _COARSEST)
    copies = [binned(patched(each), factor) for each in (reference, frame)]
    target, source = map(_texture, copies)
    best = Pose(), -1.0
    for turn in (0, *_TURNS):
        angle = math.radians(turn)
        pose = Pose(np.eye(3) + math.sin(angle) * _RIGID[2] + (math.cos(angle) - 1) * np.diag([1, 1, 0]))
        pose = pose.shifted(_best_shift(target, np.nan_to_num(pose.undone(source, order=1))))
        pose = _descended(target, source, pose, _RIGID)[0]
        best = max(best, (pose, _correlation(target, pose.undone(source, order=1))), key=lambda each: each[1])
        if best[1] > (1 + ALIKE) / 2:
            break
    pose = Pose(best[0].matrix)
    pose = _exposed(copies[0], copies[1], pose)
    return pose.for_copy(reference.shape, factor, back=True), best[1]


def refined(reference: Pixels, frame: Pixels, pose: Pose, smoothing: float) -> Pose:
    """From a pose that is right to about `smoothing` pixels."""
    factor = max(binning(reference.shape, _FINEST), min(int(smoothing / 1.5), min(reference.shape) // 16))
    target, source = (
        _softened(binned(each, factor), max(smoothing / factor, 0.7)) for each in (reference, frame)
    )
    rigid, misfit = _descended(target, source, pose.for_copy(reference.shape, factor), _RIGID)
    free, least = _descended(target, source, rigid, _PROJECTIVE)
    found = free if least < _PERSPECTIVE * misfit else rigid
    return found.for_copy(reference.shape, factor, back=True)


def _exposed(target: Pixels, source: Pixels, pose: Pose) -> Pose:
    """With a first guess of the gain and the offset, from where the two overlap."""
    source = pose.undone(source, order=1)
    pair = [_softened(each, 2.0) for each in (target + 0 * source, source)]
    if not (is_seen := np.isfinite(pair[0])).any():
        return pose
    (low, spread), (level, range_) = ((each[is_seen].mean(), each[is_seen].std()) for each in pair)
    gain = float(range_ / (spread + 1e-30)) or 1.0
    return pose._replace(gain=gain, offset=float(level - gain * low))


def _descended(
    target: Pixels, source: Pixels, pose: Pose, motions: Float[np.ndarray, "motions 3 3"]
) -> tuple[Pose, float]:
    """Gauss-Newton steps (Lucas and Kanade) under a Cauchy loss, so that what moved has little say."""
    down, across = np.gradient(target)
    # Pixels are drawn by how much steeper they are than most, since flat ones say nothing of the pose.
    edges = np.nan_to_num(np.hypot(down, across) + 0 * target)
    totals = np.cumsum(np.maximum(edges - np.median(edges), 0), dtype=float)
    if not totals[-1] > 0:
        return pose, math.inf
    drawn = np.unique(np.searchsorted(totals, (np.arange(_DRAWN) + 0.5) * totals[-1] / _DRAWN))
    at = np.array(np.unravel_index(drawn, target.shape))
    wanted, down, across = target[*at], down[*at], across[*at]
    y, x = at - (np.array(target.shape)[:, None] - 1) / 2
    pulls, places = np.stack([down, across, -down * y - across * x]), np.stack([y, x, np.ones_like(y)])
    columns, edges = np.tensordot(motions, pulls[:, None] * places, 2), edges[*at]
    level, misfit = wanted.mean(), math.inf
    for _ in range(_STEPS):
        shown = ndimage.map_coordinates(source, pose.places(source.shape, at), order=1, cval=np.nan)
        shown = (shown - pose.offset) / pose.gain
        if (is_used := np.isfinite(shown)).sum() < 8 * len(columns):
            break
        # Both are noisy, and a gain that was regressed on either would fall short.
        slopes = np.concatenate([columns, [level - (wanted + shown) / 2, -np.ones_like(shown)]])[:, is_used]
        residual = (wanted - shown)[is_used]
        misfit = float(np.median(np.abs(residual)))
        weighted = slopes / (1 + (residual / (3 * misfit + edges[is_used] / 2)) ** 2)
        curvature = weighted @ slopes.T
        scales = np.sqrt(np.diag(curvature)) + 1e-30
        damped = curvature / np.outer(scales, scales) + 1e-4 * np.eye(len(scales))
        *step, gain, offset = np.linalg.solve(damped, weighted @ residual / scales) / scales
        gain = float(np.clip(gain, -0.7, 3))
        change = np.tensordot(step, motions, 1)
        pose = pose.moved(np.eye(3) + change + change @ change / 2)._replace(
            gain=pose.gain * (1 + gain), offset=pose.offset + pose.gain * float(offset - gain * level)
        )
        if np.mean((step @ slopes[:-2]) ** 2) < 1e-4 * np.mean(edges**2) and abs(gain) < 0.01:
            break
    return pose, misfit


def binning(shape: Shape, side: int) -> int:
    """The factor that shrinks a picture to about this side."""
    return max(1, min(round(math.sqrt(math.prod(shape)) / side), min(shape) // 16))


def _softened(image: Pixels, width: float) -> Pixels:
    """NaN wherever much of the mean would have come from holes or from outside."""
    is_seen = np.isfinite(image)
    total, cover = (
        ndimage.gaussian_filter(each, width, mode="constant", truncate=3)
        for each in (np.where(is_seen, image, 0), is_seen.astype(image.dtype))
    )
    return np.where(cover > 0.9 * cover.max(), total / np.maximum(cover, 1e-6), np.nan)


def _texture(image: Pixels) -> Pixels:
    """Without the shading, which any two scenes may share, and with no lamp or star ruling the rest."""
    band = ndimage.gaussian_filter(image, 1.0) - ndimage.gaussian_filter(image, 5.0)
    return np.arcsinh(band / (np.std(band) + 1e-6 * np.abs(image).max() + 1e-30))


def _best_shift(target: Pixels, source: Pixels) -> Float[np.ndarray, "2"]:
    grid = [fast_size(3 * n // 2) for n in target.shape]
    product = fft.rfft2(source, grid) * fft.rfft2(target, grid).conj()
    peak = np.unravel_index(np.argmax(fft.irfft2(product, grid)), grid)
    return (np.add(peak, np.floor_divide(grid, 2)) % grid - np.floor_divide(grid, 2)).astype(float)


def _correlation(target: Pixels, source: Pixels) -> float:
    """A small overlap could match by chance, so what is missing of half the target counts against it."""
    is_seen = np.isfinite(source)
    first, second = target[is_seen], source[is_seen]
    energy = max(float(first @ first), float(np.sum(target**2)) / 2) * float(second @ second)
    return float(first @ second) / math.sqrt(energy + 1e-30)
