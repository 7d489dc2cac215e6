"""Read and write a PSF, or a grid of them, as an image file or a table."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from jaxbid.io import formats
from jaxbid.io.annotations import Float, Shaped
from jaxbid.io.codecs.keywords import with_sampling
from jaxbid.io.errors import FileError, is_widened_note, translated
from jaxbid.io.formats import read_head
from jaxbid.io.picture import Picture
from jaxbid.io.psf.grids import GridFile, GridStack, as_picture, as_table, read_library, saved_grids
from jaxbid.io.psf.mosaics import without_colours
from jaxbid.io.psf.preparing import Preparer
from jaxbid.io.reading import read_image
from jaxbid.io.writing import check_storable, write_image
from jaxbid.measure.psf_grid import Centres

# One PSF through the focus, a flat one for each band, flat ones over the frame, or 3-D ones by depth.
Reading = Literal["volume", "bands", "grid", "depths"]

_TABLE_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}


@dataclass(frozen=True, eq=False)
class PSFStack:
    """Planes along one axis or two that their file does not explain. The image decides what they are."""

    planes: Float[np.ndarray, "*stack y x"]
    preparer: Preparer
    # Whether the file calls the second of two axes Z.
    has_depth: bool = False
    _read: dict[Reading, list[Picture | GridFile]] = field(default_factory=dict)

    @property
    def flat(self) -> Float[np.ndarray, "planes y x"]:
        return self.planes.reshape(-1, *self.planes.shape[-2:])

    @property
    def are_whole(self) -> bool:
        return _are_whole(self.planes)

    def read(self, reading: Reading) -> list[Picture | GridFile]:
        """Once for a whole batch."""
        if reading not in self._read:
            if reading in ("volume", "bands"):
                self._read[reading] = [
                    *map(self.preparer.psf, self.flat if reading == "bands" else [self.flat])
                ]
            else:
                psfs = self.planes if reading == "grid" else self.planes[:, None, None]
                self._read[reading] = [self.preparer.grid(psfs)]
        return self._read[reading]


OpenedPSF = Picture | PSFStack | GridFile


def open_psf(path: Path, *, as_is: bool = False) -> list[OpenedPSF]:
    """One PSF or grid per channel of the file, each summing to 1 with its origin at `shape // 2`.

    Values are taken as linear in light. Unless `as_is`, a measured PSF is freed of its background
    and centred, a field of beads is averaged, and `notes` says so.
    """
    file, extension = formats.split_extension(path)
    format = formats.by_content(read_head(file)) or formats.by_name(file)
    if format and format.name == "FITS":
        with translated(file, "is a truncated or damaged FITS file"):
            format.check_installed()
            library = read_library(file, extension)
        if library:
            return [Preparer(path, as_is=as_is).library(library)]
    if format:
        picture = read_image(path) if as_is else without_colours(read_image(path))
        if picture.format in ("DeltaVision", "MRC") and picture.length("Y") % 2 == 0:
            # Turning an even number of rows upright has moved the origin by one.
            picture = replace(picture, pixels=np.roll(picture.pixels, 1, axis=-2))
        # How a result would be stored does not concern a PSF.
        picture = replace(picture, notes=tuple(note for note in picture.notes if not is_widened_note(note)))
    else:
        from jaxbid.io.tables import read_table

        with translated(path, "cannot be read as a table"):
            picture = read_table(path)
    preparer = Preparer(path, with_sampling(picture), as_is)
    preparer.check_finite(picture.pixels)
    with translated(path, "is a damaged grid of PSFs"):
        if saved := saved_grids(picture):
            return [preparer.placed(each.psfs, each.centres) for each in saved]
    if grids := _plain_grids(picture, preparer):
        return grids
    channels = _channels(path, picture)
    if len(channels) == 1 and channels[0].ndim == 3 and picture.length("Z") == 1:
        return [PSFStack(channels[0], preparer)]
    return [*map(preparer.psf, channels)]


def grid_from_array(values: Shaped[np.ndarray, "*grid"], centres: Centres | None) -> GridFile:
    return Preparer().placed(values.astype(np.float64), centres)


def psf_from_array(values: Shaped[np.ndarray, "*kernel"]) -> OpenedPSF:
    """Checked like a file's, and scaled to a sum of 1, but not repaired."""
    psf, preparer = values.astype(np.float64), Preparer()
    preparer.check_finite(psf)
    if psf.ndim == 6:
        return preparer.grid(psf)
    if psf.ndim > 4:
        raise FileError(f"The PSF array has {psf.ndim} axes; give a list with one PSF for each channel.")
    if psf.ndim > 2 and np.prod(psf.shape[:-2]) > 1:
        return PSFStack(psf, preparer)
    return preparer.psf(psf.reshape(psf.shape[-2:]) if psf.ndim == 4 else psf)


def _are_whole(planes: Float[np.ndarray, "*stack y x"]) -> bool:
    """Whether each plane sums to 1, as a flat PSF does."""
    return bool(np.allclose(planes.sum(axis=(-2, -1)), 1, atol=0.05))


def _plain_grids(picture: Picture, preparer: Preparer) -> list[OpenedPSF] | None:
    """What an array of four axes or more may be, if its file names none of them as channels."""
    leading = picture.axes[:-2]
    if len(leading) < 2 or not picture.axes.endswith("YX") or np.prod(picture.pixels.shape[:-2]) == 1:
        return None
    values = (picture.with_alpha() if "S" in leading else picture.pixels).astype(np.float64)
    named = "".join(axis for axis, n in zip(leading, values.shape, strict=False) if n > 1)
    if named in ("TZ", "QZ") and values.ndim < 6:
        return [
            PSFStack(values.reshape(-1, picture.length("Z"), *values.shape[-2:]), preparer, has_depth=True)
        ]
    # Unless told otherwise, tifffile takes an axis of three or four before the planes for colours.
    is_colour = "S" in leading and len(leading) == 2 and values.shape[0] != values.shape[1]
    if set(leading) - set("QSZ" if values.ndim == 6 else "QS") or (is_colour and not _are_whole(values)):
        return None
    if values.ndim == 4:
        return [PSFStack(values, preparer)]
    if values.ndim == 5:
        return [*map(preparer.grid, values)] if len(named) > 1 < len(values) and _are_whole(values) else None
    return [preparer.grid(values)] if np.prod(values.shape[:3]) > 1 else None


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
            f"{path} has the axes {axes}, but a PSF has up to three in space and one for channels, "
            "and a grid is shaped (rows, columns, height, width)."
        )
    if not channel_axes:
        return [values]
    channels = list(np.moveaxis(values, channel_axes[0], 0))
    # A grey PSF is often saved as RGB.
    return channels[:1] if all(np.array_equal(channels[0], other) for other in channels) else channels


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
        comment = psf.native.get("comment", "")
        np.savetxt(stream, np.atleast_2d(psf.pixels), fmt="%.8e", delimiter=delimiter, header=comment)
        return
    format = formats.for_output(path)
    if "float32" in format.dtypes:
        write_image(stream, path, psf, psf.pixels, as_float=True)
        return
    psf, dtype = _as_row(psf), np.dtype(format.dtypes[-1])
    levels = np.rint(np.maximum(psf.pixels, 0) / psf.pixels.max() * np.iinfo(dtype).max)
    write_image(stream, path, replace(psf, pixels=levels.astype(dtype)), levels)


def write_grids(stream: BinaryIO, path: Path, grids: GridStack) -> list[str]:
    """Returns a sentence for each thing that the format cannot hold."""
    is_table = path.suffix.lower() in _TABLE_DELIMITERS
    picture, notes = (as_table(grids), []) if is_table else as_picture(grids, path)
    write_psf(stream, path, picture)
    return notes


def _as_row(psf: Picture) -> Picture:
    return replace(psf, pixels=psf.pixels[None], axes="YX") if psf.pixels.ndim == 1 else psf
