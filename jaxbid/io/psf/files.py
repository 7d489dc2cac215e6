"""PSFs in image files and in tables."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxbid.io import formats
from jaxbid.io.annotations import Float, Real, Shaped
from jaxbid.io.errors import FileError, translated
from jaxbid.io.picture import Picture
from jaxbid.io.psf.beads import averaged_beads
from jaxbid.io.psf.cleaning import clean, trimmed
from jaxbid.io.psf.keywords import with_sampling
from jaxbid.io.psf.mosaics import without_colours
from jaxbid.io.reading import read_head, read_image
from jaxbid.io.writing import check_storable, write_image

_TABLE_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}


@dataclass(frozen=True, eq=False)
class PSFStack:
    """Planes that their file does not explain: one PSF through the focus, or one for each band."""

    planes: Float[np.ndarray, "planes y x"]
    # Checks, repairs and scales one PSF.
    prepare: Callable[[Float[np.ndarray, "..."]], Picture]
    _read: dict[bool, list[Picture]] = field(default_factory=dict)

    def read(self, *, as_bands: bool) -> list[Picture]:
        """Once for a whole batch."""
        if as_bands not in self._read:
            self._read[as_bands] = list(map(self.prepare, self.planes if as_bands else [self.planes]))
        return self._read[as_bands]


def open_psf(path: Path, *, as_is: bool = False) -> list[Picture] | list[PSFStack]:
    """One PSF per channel of the file, each summing to 1 with its origin at `shape // 2`.

    Values are taken as linear in light. Unless `as_is`, a measured PSF is freed of its background
    and centred, a field of beads is averaged, and `notes` says so.
    """
    if formats.by_content(read_head(path)) or formats.by_name(path):
        picture = read_image(path) if as_is else without_colours(read_image(path))
        # How a result would be stored does not concern a PSF.
        picture = replace(picture, notes=tuple(note for note in picture.notes if "8 bits" not in note))
    else:
        from jaxbid.io.psf.tables import read_table

        with translated(path, "cannot be read as a table"):
            picture = read_table(path)
    _check_finite(str(path), picture.pixels)
    prepare, channels = partial(_prepared, path, with_sampling(picture), as_is), _channels(path, picture)
    if len(channels) == 1 and channels[0].ndim == 3 and picture.length("Z") == 1:
        return [PSFStack(channels[0], prepare)]
    return list(map(prepare, channels))


def read_psf(path: Path, *, as_is: bool = False) -> list[Picture]:
    """As `open_psf`, with unexplained planes as a volume."""
    opened = open_psf(path, as_is=as_is)
    return [each.read(as_bands=False)[0] if isinstance(each, PSFStack) else each for each in opened]


def psf_from_array(values: Shaped[np.ndarray, "*kernel"]) -> Picture | PSFStack:
    """Checked like a file's, and scaled to a sum of 1, but neither repaired nor trimmed."""
    if values.ndim > 3:
        raise FileError(f"The PSF array has {values.ndim} axes; give a list with one PSF for each channel.")
    psf = values.astype(np.float64)
    _check_finite("The PSF array", psf)
    _check_sum("The PSF array", psf)
    return PSFStack(psf, _scaled) if psf.ndim == 3 and len(psf) > 1 else _scaled(psf)


def _scaled(psf: Float[np.ndarray, "..."]) -> Picture:
    _check_sum("The PSF array", psf)
    return Picture(psf / psf.sum(), "ZYX"[-psf.ndim :])


def _check_finite(name: str, psf: Real[np.ndarray, "..."]) -> None:
    if not np.isfinite(psf).all():
        raise FileError(f"{name} has NaN or infinite values, which a PSF cannot have.")


def _check_sum(name: str, psf: Float[np.ndarray, "..."]) -> None:
    if not psf.any():
        raise FileError(f"{name} is all zero, which a PSF cannot be.")
    if psf.sum() <= 1e-9 * np.abs(psf).sum():
        raise FileError(f"{name} sums to zero or less, but a PSF must have a positive sum.")


def _channels(path: Path, picture: Picture) -> list[Float[np.ndarray, "..."]]:
    values = picture.pixels.astype(np.float64)
    if picture.alpha is not None and not picture.premultiplied:
        opacity = picture.alpha / (picture.white or 1)
        values *= np.expand_dims(opacity, picture.axes.index("S")) if "S" in picture.axes else opacity
    kept = [(axis, n) for axis, n in zip(picture.axes, values.shape, strict=True) if n > 1 or axis in "YX"]
    axes, values = "".join(axis for axis, _ in kept), values.reshape([n for _, n in kept])
    channel_axes = [index for index, axis in enumerate(axes) if axis in "CS"]
    if "T" in axes or len(channel_axes) > 1 or len(axes) - len(channel_axes) > 3:
        raise FileError(
            f"{path} has the axes {axes}, but a PSF has up to three in space and one for channels."
        )
    if not channel_axes:
        return [values]
    channels = list(np.moveaxis(values, channel_axes[0], 0))
    # A grey PSF is often saved as RGB.
    return channels[:1] if all(np.array_equal(channels[0], other) for other in channels) else channels


def _prepared(path: Path, source: Picture, as_is: bool, psf: Float[np.ndarray, "..."]) -> Picture:
    notes: list[str] = []
    if not as_is and psf.max() > 0:
        with translated(path, "cannot be searched for beads"):
            # In 8 bits, a PSF is saved with its peak at white.
            beads = averaged_beads(psf, source.saturation or (source.white if source.white != 255 else None))
        psf, notes = (beads[0], [beads[1]]) if beads else clean(psf)
    _check_sum(str(path), psf)
    psf = trimmed(psf)
    return Picture(
        psf / psf.sum(),
        "ZYX"[-psf.ndim :],
        spacing=source.spacing,
        unit=source.unit,
        native=source.native,
        notes=(*source.notes, *notes),
    )


def check_psf_name(path: Path, psf: Picture | None = None) -> None:
    """Refuse a name under which a PSF with the axes of `psf` cannot be saved."""
    if path.suffix.lower() not in _TABLE_DELIMITERS:
        check_storable(path, _as_row(psf) if psf else None)
    elif psf is not None and psf.pixels.ndim > 2:
        raise FileError(f"{path} can hold one flat PSF, not axes {psf.axes}; use .tif, .fits or .npy.")


def write_psf(stream: BinaryIO, path: Path, psf: Picture) -> None:
    """Exact values where the format has floats; otherwise scaled so that the peak is white."""
    check_psf_name(path, psf)
    if delimiter := _TABLE_DELIMITERS.get(path.suffix.lower()):
        np.savetxt(stream, np.atleast_2d(psf.pixels), fmt="%.8e", delimiter=delimiter)
        return
    format = formats.for_output(path)
    if "float32" in format.dtypes:
        write_image(stream, path, psf, psf.pixels, as_float=True)
        return
    psf, dtype = _as_row(psf), np.dtype(format.dtypes[-1])
    levels = np.rint(np.maximum(psf.pixels, 0) / psf.pixels.max() * np.iinfo(dtype).max)
    write_image(stream, path, replace(psf, pixels=levels.astype(dtype)), levels)


def _as_row(psf: Picture) -> Picture:
    return replace(psf, pixels=psf.pixels[None], axes="YX") if psf.pixels.ndim == 1 else psf
