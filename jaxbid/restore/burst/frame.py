"""One frame of a burst, and what has been found of it so far."""

import math

import numpy as np

from jaxbid.measure.kernels import centroid, resized, shrunk
from jaxbid.measure.pixels import Pixels, Window
from jaxbid.measure.registration import ALIKE, Pose, binning, located, refined, sampled
from jaxbid.measure.statistics import binned, finest_noise, patched, quiet_noise, steepness, without_spikes
from jaxbid.restore.burst.agreement import crossed
from jaxbid.restore.burst.coadd import Colours
from jaxbid.restore.request import Request
from jaxbid.restore.scene import Units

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

    def __init__(self, request: Request, units: Units, start: Pixels, *, finds_spikes: bool) -> None:
        self.request, self.units, self.pose, self.psf = request, units, Pose(), start
        self.factor, channels = binning(request.frame, _SMALL), len(request.image)
        whole = (slice(None), slice(None))
        grey = np.asarray(sum(self._light(whole, slice(at, at + 1))[0] for at in range(channels)) / channels)
        finest = finest_noise(grey)
        self._is_sound = without_spikes(grey, None, finest) > 0 if finds_spikes else None
        grey = grey if self._is_sound is None else np.where(self._is_sound, grey, np.nan)
        self.small = binned(patched(grey), self.factor)
        self.small[binned(np.isfinite(grey), self.factor) < 0.5] = np.nan
        given = request.noise_std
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
        self.pose = pose.for_copy(self.request.frame, self.factor, back=True)
        if self.request.psf is not None and abs(pose.turn) > 1:
            turn = np.pad(pose.matrix[:2, :2], (0, 1)) + np.diag([0, 0, 1])
            self.psf = np.nan_to_num(Pose(turn).undone(self.psf))
            self.psf /= self.psf.sum()
        return True

    def settle(self, reference: "Frame") -> None:
        """Unlike blurs shift edges unlike, so the pose is found again with each under the other's PSF."""
        shape, factor = self.request.frame, self.factor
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
        shape = self.request.frame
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
        if self.request.clip_level is None:
            return math.inf
        level = self.units.scaled(np.array([self.request.clip_level], float)).item()
        return (level - self.pose.offset) / self.pose.gain

    def _light(self, window: Window, channels: slice) -> Colours:
        image, weight = self.request.image, self.request.weight
        values = image[channels, *window].astype(self.request.dtype)
        values = values if weight is None else np.where(weight[channels, *window] > 0, values, np.nan)
        return self.units.scaled(values).astype(np.float32)
