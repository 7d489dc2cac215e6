"""The frames of a burst: reading them one at a time, electing the reference, and the pose of each."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxbid.annotations import Pixels, Window
from jaxbid.io import FileError, describe_shape
from jaxbid.measure.kernels import centroid, resized, shrunk
from jaxbid.measure.registration import ALIKE, Pose, binning, located, refined, sampled
from jaxbid.measure.statistics import binned, finest_noise, patched, quiet_noise, steepness, without_spikes
from jaxbid.operators.space import Shape
from jaxbid.restore.burst.coadd import Colours
from jaxbid.restore.burst.matching import crossed
from jaxbid.restore.image import Image, is_lazy
from jaxbid.restore.options import Options
from jaxbid.restore.scene import Units
from jaxbid.runtime.progress import Report


@dataclass(frozen=True)
class Burst:
    """Frames that are read when they are needed, with the names by which notes speak of them."""

    read: Callable[[int], Image]
    names: Sequence[str]

    def frame(self, index: int, options: Options) -> Image:
        """In memory, and checked."""
        try:
            image = (whole := self.read(index)).part((0,) * len(whole.axes.looped))
            if len(image.frame) != 2:
                raise ValueError(
                    f"A burst's frames must be flat pictures, not {describe_shape(image.frame)}."
                )
            held = {name: getattr(image, name) for name in ("pixels", "observed", "noise_std")}
            image = replace(image, **{name: np.asarray(each) for name, each in held.items() if is_lazy(each)})
            image.read()
        except FileError:
            raise
        except ValueError as error:
            raise ValueError(f"{self.names[index]}: {error}") from None
        if options.wraps:
            raise ValueError("The frames of a burst move, so its boundary cannot be periodic.")
        if image.grid is not None:
            raise ValueError("A burst takes one PSF for each frame, not a grid of them.")
        return image


def typical(shape_of: Callable[[int], Shape], count: int) -> int:
    """One of the first frames that is unlikely to be a stray."""
    return int(count > 2 and shape_of(0) != shape_of(1) == shape_of(2))


# So many frames, spread over the burst, vote on whether a reference shows the burst's scene.
_VOTERS = 7
_THUMBNAIL = 192


def ranked(read: Callable[[int], Image], count: int, report: Report) -> tuple[list[int], dict[int, str]]:
    """The reference, and then the other frames by their detail; and why any frame is left out."""
    shapes, details = [], []
    for index in range(count):
        image = read(index)
        shapes.append(image.pixels.shape)
        details.append(_detail(_grey(image)))
        report((index + 1) / count, "reading the frames")
    usual = Counter(shapes).most_common(1)[0][0]
    omissions = {
        index: f"is {_described(shape)}, while the burst is {_described(usual)}"
        for index, shape in enumerate(shapes)
        if shape != usual
    }
    fitting = [index for index in range(count) if index not in omissions]
    order = sorted(fitting, key=lambda index: -details[index])
    reference = _elected(read, order, fitting[:: -(-len(fitting) // _VOTERS)])
    return [reference, *(index for index in order if index != reference)], omissions


def _elected(read: Callable[[int], Image], order: list[int], voters: list[int]) -> int:
    """The sharpest frame that half of the voters resemble, since a stray picture may well be sharper."""
    thumbnails: dict[int, Pixels] = {}

    def thumbnail(index: int) -> Pixels:
        if index not in thumbnails:
            grey = patched(_grey(read(index)))
            thumbnails[index] = binned(grey, binning(grey.shape, _THUMBNAIL))
        return thumbnails[index]

    votes = {}
    for candidate in (index for rank, index in enumerate(order) if rank < _VOTERS or index in voters):
        others, votes[candidate] = [index for index in voters if index != candidate], 0
        for voter in others:
            votes[candidate] += located(thumbnail(candidate), thumbnail(voter))[1] > ALIKE
            if 2 * votes[candidate] >= len(others):
                return candidate
    return max(votes, key=votes.__getitem__)


def _grey(image: Image) -> Pixels:
    return image.read().with_holes().mean(0)


def _detail(grey: Pixels) -> float:
    """The power of fine steps against that of coarse ones, which exposure does not change, less the noise."""
    if grey.ndim != 2 or min(grey.shape) < 8:
        return 0.0
    whole = patched(grey)
    fine = binned((whole - whole.mean()) / (np.ptp(whole) or 1), 2)
    noise = 4 * finest_noise(fine) ** 2
    signal = max(steepness(fine) ** 2 - noise, 0)
    return float(np.isfinite(grey).mean()) * signal / (steepness(binned(fine, 8)) ** 2 + 4 * noise + 1e-30)


def _described(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape[1:])) + f" with {shape[0]} channels" * (shape[0] > 1)


# Poses are found on a copy of about this side.
_SMALL = 480
# A spline feels this many pixels around a place.
_SPLINE = 6
# Without noise, the finest variation is detail, which must not count against a frame. So the noise is taken
# to be at least this share of the contrast.
_LEAST_NOISE = 0.02


class Frame:
    """The pixels stay as they were stored, and a window becomes light when it is needed.

    Attributes:
        units: The reference's, in which all frames are seen.
        noise: The standard deviation in one channel, at the frame's own exposure.
        pose: Against the reference.
        psf: Turned as the reference is.
    """

    def __init__(self, image: Image, units: Units, start: Pixels, *, finds_spikes: bool) -> None:
        self.image, self.units, self.pose, self.psf = image, units, Pose(), start
        self.factor, channels = binning(image.frame, _SMALL), len(image.pixels)
        whole = (slice(None), slice(None))
        grey = np.asarray(sum(self._light(whole, slice(at, at + 1))[0] for at in range(channels)) / channels)
        finest = finest_noise(grey)
        self._is_sound = without_spikes(grey, None, finest) > 0 if finds_spikes else None
        grey = grey if self._is_sound is None else np.where(self._is_sound, grey, np.nan)
        self.small = binned(patched(grey), self.factor)
        self.small[binned(np.isfinite(grey), self.factor) < 0.5] = np.nan
        given = image.noise
        self.noise = finest * math.sqrt(channels) if given is None else given / units.unit
        least = _LEAST_NOISE * steepness(binned(patched(grey), 8))
        self._variance = quiet_noise(grey) ** 2 + least**2 if given is None else self.noise**2

    @property
    def precision(self) -> float:
        """At the reference's exposure, and up to a factor that all frames share."""
        return self.pose.gain**2 / (self._variance + 1e-20)

    def locate(self, reference: "Frame") -> bool:
        """Whether it shows the reference's scene."""
        pose, likeness = located(reference.small, self.small)
        if likeness <= ALIKE:
            return False
        smoothing = max(self.psf.shape) / 10 / self.factor
        pose = refined(reference.small, self.small, pose, smoothing)
        self.pose = pose.for_copy(self.image.frame, self.factor, back=True)
        if self.image.psf is not None and abs(pose.turn) > 1:
            turn = np.pad(pose.matrix[:2, :2], (0, 1)) + np.diag([0, 0, 1])
            self.psf = np.nan_to_num(Pose(turn).undone(self.psf))
            self.psf /= self.psf.sum()
        return True

    def settle(self, reference: "Frame") -> None:
        """Unlike blurs shift edges unlike, so the pose is found again with each under the other's PSF."""
        shape, factor = self.image.frame, self.factor
        psfs = [shrunk(each.psf, factor) for each in (reference, self)]
        pair = crossed(reference.small, self.pose.for_copy(shape, factor).undone(self.small), *psfs)
        rest = refined(*pair, Pose(), 1.5)
        # The errors of the PSFs change the contrast of fine detail, but not that of coarse.
        rest = refined(*pair, rest, 6.0)._replace(matrix=rest.matrix)
        self.pose = self.pose.then(rest.for_copy(shape, factor, back=True))

    def centre(self, reference: "Frame") -> None:
        """Move what shift the PSF has taken up into the pose, which leaves the PSF the most room."""
        step = np.round(centroid(self.psf) - centroid(reference.psf))
        wide = resized(self.psf, tuple(2 * side + 1 for side in self.psf.shape))
        psf = resized(np.roll(wide, tuple(-step.astype(int)), (0, 1)), self.psf.shape)
        self.pose, self.psf = self.pose.shifted(step), psf / psf.sum()

    def cut(self, window: Window, *, is_grey: bool = False) -> Colours:
        """A window of the reference as this frame shows it, with NaN where it does not."""
        shape = self.image.frame
        places = self.pose.places(shape, np.mgrid[window])
        starts = np.clip(np.floor(places.min((1, 2))) - _SPLINE, 0, np.subtract(shape, 1)).astype(int)
        stops = np.clip(np.ceil(places.max((1, 2))) + _SPLINE, starts + 1, shape).astype(int)
        box = tuple(map(slice, starts, stops))
        light, places = self._light(box, slice(None)), places - starts[:, None, None].astype(np.float32)
        light = light if self._is_sound is None else np.where(self._is_sound[box], light, np.nan)
        planes = [sampled(each, places) for each in (light.mean(0, keepdims=True) if is_grey else light)]
        return (np.stack(planes) - np.float32(self.pose.offset)) / np.float32(self.pose.gain)

    def clip_level(self) -> float:
        """As `cut` shows it."""
        if self.image.clip_level is None:
            return math.inf
        level = self.units.scaled(np.array([self.image.clip_level], float)).item()
        return (level - self.pose.offset) / self.pose.gain

    def _light(self, window: Window, channels: slice) -> Colours:
        weight = self.image.weight
        values = self.image.pixels[channels, *window].astype(self.image.dtype)
        values = values if weight is None else np.where(weight[channels, *window] > 0, values, np.nan)
        return self.units.scaled(values).astype(np.float32)
