"""From a file or an array to checked PSFs and grids, and what an unlabelled stack of them is."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float, Shaped

from jaxbid.io import formats
from jaxbid.io.codecs.keywords import with_sampling
from jaxbid.io.errors import FileError, describe_shape, is_widened_note, translated
from jaxbid.io.formats import read_head
from jaxbid.io.picture import Picture
from jaxbid.io.psfs import GridFile, Library, each_scaled, grid_axes, read_library, saved_grids
from jaxbid.io.reading import read_image
from jaxbid.io.spelling import option
from jaxbid.measure.kernels import trimmed
from jaxbid.measure.psf_grid import Centres
from jaxbid.psf.cleaning import clean
from jaxbid.psf.sampling import check_finite, normalised, resampled
from jaxbid.psf.stars import averaged_beads

# PSFs of a grid that lie this many pixels from the others move their part of the image visibly.
_DISPLACED = 0.75
# PSFEx samples a wide PSF more coarsely than the image.
_OVERSAMPLING = 0.05, 100


@dataclass(frozen=True, eq=False)
class Preparer:
    """For the values of one file, which `source` describes. Without a `path` they are an array's."""

    path: Path | None = None
    source: Picture = Picture(np.zeros(0), "X")
    as_is: bool = True

    def psf(self, values: Float[np.ndarray, "..."]) -> Picture:
        source, notes = self.source, []
        if self.path and not self.as_is and values.max() > 0:
            with translated(self.path, "cannot be searched for beads"):
                # In 8 bits, a PSF is saved with its peak at white.
                beads = averaged_beads(
                    values, source.saturation or (source.white if source.white != 255 else None)
                )
            (values,), notes = ([beads[0]], [beads[1]]) if beads else clean(values[None])
        values = normalised(values, self.name)
        values = trimmed(values) if self.path else values
        return self._described(values / values.sum(), "ZYX"[-values.ndim :], notes)

    def grid(self, values: Float[np.ndarray, "..."]) -> GridFile:
        """At the centres of equal cells."""
        cells, notes = values.shape[: values.ndim // 2], []
        if not self.as_is and values.max() > 0:
            psfs, notes = clean(values.reshape(-1, *values.shape[len(cells) :]))
            values = psfs.reshape(cells + psfs.shape[1:])
        values = self._scaled(values)
        if (distance := _displacement(values)) > _DISPLACED:
            notes.append(
                f"The grid's PSFs lie up to {distance:.1f} pixels from their common centre, which was taken "
                "for a distortion of the image; centre each of them if it is none."
            )
        return GridFile(self._described(trimmed(values), grid_axes(values.ndim), notes))

    def placed(self, psfs: Float[np.ndarray, "..."], centres: Centres | None) -> GridFile:
        """A grid that was used before, or declared as one, needs no repair."""
        return GridFile(Picture(self._scaled(psfs), grid_axes(psfs.ndim)), centres)

    def library(self, library: Library) -> GridFile:
        """A pipeline has cleaned and centred its PSFs already."""
        if not _OVERSAMPLING[0] <= library.oversampling <= _OVERSAMPLING[1]:
            raise FileError(
                f"{self.name} claims to be oversampled {library.oversampling:g} times, which cannot be."
            )
        psfs, factor = self._scaled(library.psfs), library.oversampling
        note = f"The PSF file is {library.kind}"
        if not self.as_is:
            psfs = each_scaled(resampled(psfs, (1, 1, factor, factor), is_effective=True))
            if factor != 1:
                note += (
                    f", oversampled {factor:.4g} times, and was brought to whole pixels; "
                    f"{option('raw_psf')} keeps it as it is"
                )
        picture = Picture(trimmed(psfs), grid_axes(4), notes=(f"{note}.",))
        return GridFile(picture, library.centres, library.is_on_detector, library.chips)

    def _scaled(self, psfs: Float[np.ndarray, "*grid"]) -> Float[np.ndarray, "*grid"]:
        cells = psfs.shape[: psfs.ndim // 2]
        for cell in np.ndindex(cells):
            normalised(psfs[cell], f"{self.name}, at {list(cell)} of its {describe_shape(cells)} cells,")
        return each_scaled(psfs)

    @property
    def name(self) -> str:
        return str(self.path or "The PSF array")

    def _described(self, values: Float[np.ndarray, "..."], axes: str, notes: list[str]) -> Picture:
        source = self.source
        picture = Picture(values, axes, spacing=source.spacing, unit=source.unit, native=source.native)
        return replace(picture, notes=(*source.notes, *notes))


def _displacement(grid: Float[np.ndarray, "..."]) -> float:
    """The greatest distance of a PSF's bright part from the mean of all."""
    psfs = grid.reshape(-1, *grid.shape[grid.ndim // 2 :])
    cores = [psf >= 0.3 * psf.max() for psf in psfs]
    places = [np.average(np.argwhere(core), 0, psf[core]) for psf, core in zip(psfs, cores, strict=True)]
    return float(np.linalg.norm(places - np.mean(places, axis=0), axis=1).max())


# One PSF through the focus, a flat one for each band, flat ones over the frame, or 3-D ones by depth.
Reading = Literal["volume", "bands", "grid", "depths"]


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
        picture = read_image(path) if as_is else _without_colours(read_image(path))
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
    check_finite(picture.pixels, preparer.name)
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
    check_finite(psf, preparer.name)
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


def _without_colours(picture: Picture) -> Picture:
    """With each colour's pixels brought to one mean and spread, which evens out their gains and skies."""
    if not picture.colour_filter or picture.axes != "YX":
        return picture
    tile, values = np.array([list(row) for row in picture.colour_filter]), picture.pixels.astype(float)
    colours = np.tile(tile, np.floor_divide(values.shape, tile.shape) + 1)[tuple(map(slice, values.shape))]
    parts = [colours == colour for colour in np.unique(colours)]
    means, spreads = ([measure(values[part]) for part in parts] for measure in (np.mean, np.std))
    if min(spreads) == 0:
        return picture
    for part, mean, spread in zip(parts, means, spreads, strict=True):
        values[part] = np.mean(means) + (values[part] - mean) * np.mean(spreads) / spread
    note = "The PSF is a colour mosaic, so its colours were brought to one brightness."
    return replace(picture, pixels=values, colour_filter=(), notes=(*picture.notes, note))


# Through the focus, the peak falls below this share at both ends.
_FADED = 0.5
# The seeing of so few bands may be best in the middle by chance.
_FEW = 6
_AS_GRID = "a grid over the frame is shaped (rows, columns, height, width)"


def reading_of(stack: PSFStack, picture: Picture, axes: str, *, is_alone: bool) -> Reading:
    """`axes` are the image's, as the user or the file names them. Several stacks are channels already."""
    lengths = {axis: n for axis, n in zip(axes, picture.pixels.shape, strict=True) if n > 1}
    is_sky = picture.unit == "arcsec" and bool(picture.spacing)
    # The sky has no depth.
    is_deep = "Z" in lengths or ("Q" in lengths and not is_sky)
    if stack.planes.ndim == 4 and min(stack.planes.shape[:2]) > 1:
        return _of_two_axes(stack, lengths, is_deep)
    if stack.are_whole and not {"Z", "Q"} & set(lengths):
        is_matched = is_alone and len(stack.flat) in (lengths.get("C"), lengths.get("S"))
        if stack.planes.ndim == 4 and not is_matched:
            return "grid"
        if not (is_matched or _has_one_focus(stack.flat)) and not (is_alone and {"C", "S"} & set(lengths)):
            raise ValueError(
                f"The PSF has {len(stack.flat)} planes that each look like a whole PSF, but the image has no "
                f"bands for them; give one plane. If they belong to places, {_AS_GRID}."
            )
    return "bands" if is_alone and _are_bands(stack, picture, lengths, is_sky) else "volume"


def _are_bands(stack: PSFStack, picture: Picture, lengths: dict[str, int], is_sky: bool) -> bool:
    planes = stack.flat
    count, is_focal = len(planes), _is_focus_series(planes)
    if "Z" in lengths:
        return False
    if "Q" not in lengths:
        is_matched = count in (lengths.get("C"), lengths.get("S"))
        return is_matched or bool({"C", "S"} & set(lengths) and not is_focal)
    if is_sky:
        return True
    if picture.format == "FITS":
        sums = planes.sum(axis=(1, 2))
        is_dimming = max(sums[0], sums[-1]) < _FADED * sums.max()
        return not (is_focal and (count > _FEW or is_dimming or count != lengths["Q"]))
    return not is_focal and count == lengths["Q"] and (stack.are_whole or _is_best_at_an_end(planes))


def _of_two_axes(stack: PSFStack, lengths: dict[str, int], is_deep: bool) -> Reading:
    """Flat PSFs over the frame, or a series of 3-D ones."""
    count, depth = stack.planes.shape[:2]
    is_focal = all(map(_is_focus_series, stack.planes))
    # A row of a grid can fade to both ends too, but it is short, or as long as a column.
    may_be_volumes = stack.has_depth or (is_focal and count != depth > _FEW)
    if not may_be_volumes and (stack.are_whole or not is_deep):
        return "grid"
    shape = describe_shape(stack.planes.shape)
    if not is_deep:
        raise ValueError(f"The PSF ({shape}) is a series of 3-D PSFs, but the image has no Z axis.")
    others = [axis for axis in "CST" if lengths.get(axis) == count]
    if not others and (stack.has_depth or (is_focal and not stack.are_whole)):
        return "depths"
    kind = "time point" if others == ["T"] else "channel"
    other = f"one for each {kind}" if others else "flat PSFs over the frame"
    advice = f"give {option('psf')} one file for each" if others else "let each plane sum to 1"
    raise ValueError(
        f"The PSF ({shape}) may be 3-D PSFs by depth, or {other}; shape it (depths, 1, 1, Z, Y, X) for the "
        f"first, or {advice} for the second."
    )


def _is_focus_series(planes: Float[np.ndarray, "planes y x"]) -> bool:
    heights = np.ptp(planes, axis=(1, 2))
    return bool(max(heights[0], heights[-1]) < _FADED * heights.max())


def _has_one_focus(planes: Float[np.ndarray, "planes y x"]) -> bool:
    """The rows of a grid, one after the other, have a high peak each."""
    heights = np.ptp(planes, axis=(1, 2))
    is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    return _is_focus_series(planes) and np.sum(is_peak & (heights[1:-1] > 0.3 * heights.max())) == 1


def _is_best_at_an_end(planes: Float[np.ndarray, "planes y x"]) -> bool:
    heights = np.ptp(planes, axis=(1, 2))
    return bool(heights[len(heights) // 2] < max(heights[0], heights[-1]))
