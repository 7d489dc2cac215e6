"""One picture with the options that apply to it, checked and ready to restore."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files import light
from jaxbid.files.options import Options
from jaxbid.files.preparing import axes, region
from jaxbid.files.preparing.axes import Layout
from jaxbid.files.preparing.calibration import Calibration
from jaxbid.files.preparing.kernels import making
from jaxbid.files.preparing.observed import observed_and_noise
from jaxbid.io.annotations import Bool, Real, Shaped
from jaxbid.io.spelling import option, setting


@dataclass(frozen=True, eq=False)
class PreparedImage:
    # What the result inherits its metadata from.
    picture: io.Picture
    # The picture's pixels; these, `observed` and `noise_std` are Dask arrays if it is taken in pieces.
    pixels: Real[Any, "*shape"]
    layout: Layout
    # Empty when the PSF is to be estimated.
    psfs: list[making.Blur]
    observed: Bool[Any, "*shape"] | None
    noise_std: Shaped[Any, "*shape"] | float | None
    spacing: tuple[float | int, ...] | None
    options: Options
    notes: list[str]
    # Where the blur is estimated, along each axis of space.
    region: tuple[slice, ...] | None = None

    @property
    def psf_axes(self) -> tuple[int, ...]:
        """The looped axes along which the PSF changes."""
        if self.psfs and not self.layout.has_own_psfs:
            return () if self.layout.psf_axis is None else (self.layout.psf_axis,)
        return tuple(position for position in self.layout.looped if self.layout.shape[position] > 1)

    def keywords(self, unit: float | int) -> dict[str, Any]:
        """Those of `deconvolve` that any restoration of it takes, for values that were divided by `unit`."""
        options = self.options
        clip_level = light.clip_level(self.picture, options.clip_level)
        return {
            "model": options.model,
            "boundary": options.boundary,
            "uncertainty": options.std is not None,
            "spacing": self.spacing and tuple(map(float, self.spacing)),
            "clip_level": clip_level and clip_level / unit,
            "strength": options.strength,
        }


def prepare(
    picture: io.Picture, options: Options, calibration: Calibration, *, in_pieces: bool
) -> PreparedImage:
    given, layout, arranging_notes = making.arranged(calibration.psfs, picture, options)
    shape = layout.lengths(layout.spatial)
    _check_psf_size(options.psf_size, layout.letters(layout.spatial), shape)
    window = region.slices(options.region, picture, layout) if options.region else None
    notes = [*picture.notes, *arranging_notes]
    if any(layout.axes[position] in "ZQ" and layout.shape[position] > 1 for position in layout.looped):
        notes.append("The PSF is flat, so the stack was restored plane by plane.")
    pixels = picture.pixels
    if in_pieces:
        pixels = io.in_chunks(pixels, io.chunks_for(pixels, layout.spatial + layout.colour))
    observed, noise_std, masking_notes = observed_and_noise(picture, pixels, layout, calibration)
    psfs, psf_notes = making.Maker(picture, pixels, observed, layout, options).make(given)
    return PreparedImage(
        picture=axes.calibrated(axes.relabelled(picture, layout, options.axes), layout, options.spacing),
        pixels=pixels,
        layout=layout,
        observed=observed,
        noise_std=noise_std,
        spacing=axes.spacing(picture, layout, options.spacing),
        psfs=psfs,
        options=options,
        notes=notes + masking_notes + psf_notes,
        region=window,
    )


def _check_psf_size(size: int | tuple[int, ...] | None, letters: str, shape: tuple[int, ...]) -> None:
    if size is None:
        return
    if isinstance(size, tuple) and len(size) != len(shape):
        raise ValueError(
            f"{option('psf_size')} needs one side, or one for each of the image's axes {','.join(letters)}."
        )
    sides = size if isinstance(size, tuple) else (size,)
    if np.any(np.greater(sides, shape if isinstance(size, tuple) else shape[-2:])):
        raise ValueError(
            f"{setting('psf_size', size)} is larger than the image ({io.describe_shape(shape)})."
        )
