"""One call of `deconvolve` for a burst, whose result has the metadata of its reference."""

from dataclasses import replace
from typing import Any

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.files import light
from jaxbid.files.burst.frames import pictures_of
from jaxbid.files.errors import RestorationFailed
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options
from jaxbid.files.preparing import noise
from jaxbid.files.preparing.calibration import Calibration
from jaxbid.files.preparing.image import PreparedImage, prepare
from jaxbid.files.preparing.kernels.stars import Stars
from jaxbid.files.restoring.assembling import BurstFindings, RestoredImage, blank_psf
from jaxbid.io.annotations import Float
from jaxbid.io.psf.grids import sheet
from jaxbid.io.spelling import option
from jaxbid.runtime.progress import Report


class BurstFiles:
    """`first` is one of the first frames, against which the names of the outputs can be checked."""

    def __init__(self, job: Job, options: Options, calibration: Calibration) -> None:
        from jaxbid.restore.burst.source import typical

        self._job, self._pictures, self._calibration = job, pictures_of(job, options), calibration
        self._options = replace(options, axes=None, spacing=options.spacing and options.spacing[-2:])
        count = len(self._pictures.names)
        if len(calibration.psfs) not in (0, 1, count):
            raise ValueError(
                f"There are {len(calibration.psfs)} PSFs for {count} frames; give one, or one each."
            )
        self._typical = typical(lambda index: self._pictures.read(index).pixels.shape, count)
        self._shape = self._pictures.read(self._typical).pixels.shape
        self.first = self._prepared(self._typical)

    def restore(self, progress: Report | None) -> tuple[PreparedImage, RestoredImage]:
        """The reference, and the result."""
        from jaxbid.restore.burst.source import NamedFrames

        first, options, names = self.first, self._options, self._pictures.names
        gamma = light.choose(first.picture, options)
        # A tone curve has white at 1. Linear data keeps its units, which may be photons.
        unit = 1 if gamma == "linear" else first.picture.white or 1

        def read(index: int) -> Float[np.ndarray, "rows columns channels"]:
            image = self._prepared(index)
            values = image.pixels.astype(np.promote_types(image.pixels.dtype, np.float32))
            values *= _ratio_of_whites(first, image) / unit
            values = values if image.observed is None else np.ma.masked_array(values, ~image.observed)
            values = image.layout.arranged(values)
            return values if image.layout.colour else values[..., None]

        stds = self._stds()
        result = jaxbid.deconvolve(
            NamedFrames(read, names),  # pyright: ignore[reportArgumentType]
            self._psfs(),
            psf_size=options.psf_size,
            noise_std=None if stds is None else np.divide(stds, unit),
            channel_axis=-1,
            gamma=gamma,
            progress=progress,
            frame_axis=0,
            **first.keywords(unit),
        )
        if not (result.status.ok and np.isfinite(result.image).all()):
            raise RestorationFailed("The restoration diverged, so nothing was written.", "diverged")
        reference = next(index for index, each in enumerate(result.frames) if each.is_reference)
        image = self._prepared(reference)
        unit, layout = unit / _ratio_of_whites(first, image), image.layout

        def as_stored(values: Float[np.ndarray, "rows columns channels"]) -> Float[np.ndarray, "..."]:
            values = values if layout.colour else values[..., 0]
            return unit * values.transpose(np.argsort(layout.spatial + layout.colour))

        frames = [_described(*pair, unit) for pair in zip(names, result.frames, strict=True)]
        blank = np.zeros_like(result.frames[reference].psf)
        psfs = np.array([blank if each.psf is None else each.psf for each in result.frames], np.float32)
        return image, RestoredImage(
            pixels=as_stored(result.image),
            std=None if result.std is None else as_stored(result.std),
            psf=self._saved(psfs, image),
            gamma=result.gamma,
            noise_std=unit * float(result.noise_std),
            predicted_gain=result.predicted_gain and round(result.predicted_gain, 2),
            status=str(result.status).replace(" ", "_"),
            notes=[*image.notes, *result.notes],
            burst=BurstFindings(psfs, reference, frames),
        )

    def _prepared(self, index: int, psfs: list[Any] | None = None) -> PreparedImage:
        picture, given = self._pictures.read(index), self._calibration
        mask, std = (
            self._pictures.part(each, index) if isinstance(each, io.Picture) else each
            for each in (given.mask, given.noise_std)
        )
        assert not isinstance(mask, float)
        # A frame of another size will be left out, and must not be refused over a mask that is not its.
        mask, std = (mask, std) if picture.pixels.shape == self._shape else (None, None)
        # Each frame's noise is measured, unless an option gives it.
        flags = tuple(each for each in picture.companions if each.meaning not in noise.MEANINGS)
        calibration = replace(given, psfs=psfs or [], mask=mask, noise_std=std)
        try:
            image = prepare(replace(picture, companions=flags), self._options, calibration, in_pieces=False)
        except ValueError as error:
            raise ValueError(f"{self._pictures.names[index]}: {error}") from error
        layout = image.layout
        if len(layout.spatial) != 2 or len(layout.shape) > 3:
            shape = io.describe_shape(layout.shape)
            raise ValueError(f"{self._pictures.names[index]} is {shape} ({layout.axes}), not a flat picture.")
        # One shake blurs all channels alike.
        return replace(image, layout=replace(layout, looped=(), colour=layout.looped + layout.colour))

    def _psfs(self) -> Any:
        given = self._calibration.psfs

        def made(index: int) -> Float[np.ndarray, "..."]:
            psfs = self._prepared(index, [given[index % len(given)]]).psfs
            if len(psfs) != 1 or not isinstance(psfs[0], np.ndarray):
                raise ValueError(f"For a burst, {option('psf')} must give one flat PSF for all of a frame.")
            return psfs[0]

        if len(given) > 1 or any(isinstance(each, Stars) for each in given):
            return [made(index) for index in range(len(self._pictures.names))]
        return made(self._typical) if given else None

    def _stds(self) -> list[float] | float | None:
        """Of a map, each frame has the median."""
        if not isinstance(given := self._calibration.noise_std, io.Picture):
            return given
        maps = (self._prepared(index).noise_std for index in range(len(self._pictures.names)))
        return [1.0 if each is None else float(np.nanmedian(each)) for each in maps]

    def _saved(self, pixels: Float[np.ndarray, "frames y x"], image: PreparedImage) -> io.Picture:
        """A stack with a plane for each frame, or a sheet of them if the format holds only one."""
        stack = replace(blank_psf(image, pixels.shape[1:]), pixels=pixels, axes="TYX")
        try:
            if self._job.psf:
                io.check_psf_name(self._job.psf, stack)
        except io.FileError:
            return io.Picture(sheet(pixels), "YX")
        return stack


def _ratio_of_whites(first: PreparedImage, second: PreparedImage) -> float:
    """Frames may be stored with unlike numbers of bits."""
    above, below = first.picture.white, second.picture.white
    return above / below if above and below else 1.0


def _described(name: str, frame: Any, unit: float) -> dict[str, Any]:
    def rounded(value: float | None) -> float | None:
        return None if value is None else float(f"{value:.4g}")

    return {
        "name": name,
        "is_reference": frame.is_reference,
        "weight": rounded(frame.weight),
        "shift": frame.shift and [round(each, 2) for each in frame.shift],
        "turn": frame.turn and round(frame.turn, 3),
        "exposure": rounded(frame.exposure),
        "noise_std": rounded(frame.noise_std and unit * frame.noise_std),
        "omission": frame.omission,
    }
