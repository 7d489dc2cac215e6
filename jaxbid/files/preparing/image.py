"""One picture with the options that apply to it, checked and ready to restore."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.options import Options
from jaxbid.files.preparing import axes, psfs
from jaxbid.files.preparing.axes import Layout
from jaxbid.files.preparing.calibration import Calibration
from jaxbid.io.annotations import Bool, Float, Real, Shaped
from jaxbid.io.spelling import option, setting


@dataclass(frozen=True, eq=False)
class PreparedImage:
    # What the result inherits its metadata from.
    picture: io.Picture
    # The picture's pixels; these, `observed` and `noise_std` are Dask arrays if it is taken in pieces.
    pixels: Real[Any, "*shape"]
    layout: Layout
    # Empty when the PSF is to be estimated.
    psfs: list[Float[np.ndarray, "..."]]
    observed: Bool[Any, "*shape"] | None
    noise_std: Shaped[Any, "*shape"] | float | None
    spacing: tuple[float | int, ...] | None
    options: Options
    notes: list[str]

    @property
    def psf_axes(self) -> tuple[int, ...]:
        """The looped axes along which the PSF changes."""
        if self.psfs:
            return () if self.layout.psf_axis is None else (self.layout.psf_axis,)
        return tuple(position for position in self.layout.looped if self.layout.shape[position] > 1)


def prepare(
    picture: io.Picture, options: Options, calibration: Calibration, *, in_pieces: bool
) -> PreparedImage:
    layout = axes.choose(picture, options.axes, calibration.psfs)
    shape = layout.lengths(layout.spatial)
    _check_psf_size(options.psf_size, layout.letters(layout.spatial), shape)
    notes = [
        *picture.notes,
        *(note for psf in calibration.psfs for note in psfs.spacing_notes(psf, picture)),
    ]
    if any(layout.axes[position] in "ZQ" and layout.shape[position] > 1 for position in layout.looped):
        notes.append("The PSF is flat, so the stack was restored plane by plane.")
    pixels, mask, noise = picture.pixels, calibration.mask, calibration.noise_std
    if in_pieces:
        pixels = io.in_chunks(pixels, io.chunks_for(pixels, layout.spatial + layout.colour))
        mask, noise = mask and _in_chunks(mask), _in_chunks(noise) if isinstance(noise, io.Picture) else noise
    observed, masking_notes = _observed(replace(picture, pixels=pixels), layout, mask)
    return PreparedImage(
        picture=axes.relabelled(picture, layout, options.axes),
        pixels=pixels,
        layout=layout,
        observed=observed,
        noise_std=axes.spread(noise, layout, "noise_std") if isinstance(noise, io.Picture) else noise,
        spacing=axes.spacing(picture, layout, options.spacing),
        psfs=[psfs.as_array(psf, shape) for psf in calibration.psfs],
        options=options,
        notes=notes + masking_notes,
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


def _in_chunks(extra: io.Picture) -> io.Picture:
    pixels = extra.pixels
    return replace(extra, pixels=io.in_chunks(pixels, io.chunks_for(pixels, range(pixels.ndim))))


def _observed(
    picture: io.Picture, layout: Layout, mask: io.Picture | None
) -> tuple[Bool[Any, "..."] | None, list[str]]:
    is_float = picture.pixels.dtype.kind == "f"
    if not is_float and mask is None and picture.alpha is None:
        return None, []
    observed, notes = np.isfinite(picture.pixels), []
    if is_float and (missing := observed.size - int(observed.sum())):
        if missing == observed.size:
            raise ValueError("Every pixel is NaN or infinite.")
        notes.append(
            f"{missing:,} NaN or infinite value(s) were masked, and filled in from their surroundings."
        )
    if mask is not None:
        observed = observed & (np.nan_to_num(axes.spread(mask, layout, "mask")) != 0)
        if not observed.any():
            raise ValueError("The mask leaves no pixel; it should be zero only where pixels are missing.")
    if picture.alpha is not None and not picture.premultiplied:
        # Editors leave any colour under full transparency, and it would ring into the visible part.
        visible = picture.alpha != 0
        visible = np.expand_dims(visible, picture.axes.index("S")) if "S" in picture.axes else visible
        if (observed & visible).any():
            observed = observed & visible
    return (None if observed.all() else observed), notes
