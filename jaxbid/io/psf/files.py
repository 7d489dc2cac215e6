"""PSFs in image files and in tables."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxbid.io import formats
from jaxbid.io.annotations import Float, Real, Shaped
from jaxbid.io.errors import FileError, translated
from jaxbid.io.picture import Picture
from jaxbid.io.psf.cleaning import clean, trimmed
from jaxbid.io.reading import read_head, read_image
from jaxbid.io.writing import check_storable, write_image

_TABLE_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}


def read_psf(path: Path, *, as_is: bool = False) -> list[Picture]:
    """One PSF per channel of the file, each summing to 1 with its origin at `shape // 2`.

    Values are taken as linear in light. Unless `as_is`, a measured PSF is freed of its background
    and centred, and `notes` says so.
    """
    if formats.by_content(read_head(path)) or formats.by_name(path):
        picture = read_image(path)
        # How a result would be stored does not concern a PSF.
        picture = replace(picture, notes=tuple(note for note in picture.notes if "8 bits" not in note))
    else:
        from jaxbid.io.psf.tables import read_table

        with translated(path, "cannot be read as a table"):
            table, notes = read_table(path)
        picture = Picture(table, "YX", notes=tuple(notes))
    _check_finite(str(path), picture.pixels)
    return [_prepared(path, channel, picture, as_is) for channel in _channels(path, picture)]


def psf_from_array(values: Shaped[np.ndarray, "*kernel"]) -> Picture:
    """Checked like a file's, and scaled to a sum of 1, but neither repaired nor trimmed."""
    if values.ndim > 3:
        raise FileError(f"The PSF array has {values.ndim} axes; give a list with one PSF for each channel.")
    psf = values.astype(np.float64)
    _check_finite("The PSF array", psf)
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


def _prepared(path: Path, psf: Float[np.ndarray, "..."], source: Picture, as_is: bool) -> Picture:
    notes: list[str] = []
    if not as_is and psf.max() > 0:
        psf, notes = clean(psf)
    _check_sum(str(path), psf)
    psf = trimmed(psf)
    return Picture(
        psf / psf.sum(),
        "ZYX"[-psf.ndim :],
        spacing=source.spacing,
        unit=source.unit,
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
