"""From the values of a PSF or a grid to checked ones, each with a sum of 1 and its origin at `shape // 2`."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxbid.io.annotations import Float, Real
from jaxbid.io.errors import FileError, describe_shape, translated
from jaxbid.io.picture import Picture
from jaxbid.io.psf.beads import averaged_beads
from jaxbid.io.psf.cleaning import clean, trimmed
from jaxbid.io.psf.grids import GridFile, Library, each_scaled, grid_axes
from jaxbid.io.psf.resampling import resampled
from jaxbid.io.spelling import option
from jaxbid.measure.psf_grid import Centres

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

    def check_finite(self, values: Real[np.ndarray, "..."]) -> None:
        if not np.isfinite(values).all():
            raise FileError(f"{self._name} has NaN or infinite values, which a PSF cannot have.")

    def psf(self, values: Float[np.ndarray, "..."]) -> Picture:
        source, notes = self.source, []
        if self.path and not self.as_is and values.max() > 0:
            with translated(self.path, "cannot be searched for beads"):
                # In 8 bits, a PSF is saved with its peak at white.
                beads = averaged_beads(
                    values, source.saturation or (source.white if source.white != 255 else None)
                )
            (values,), notes = ([beads[0]], [beads[1]]) if beads else clean(values[None])
        _check_sum(self._name, values)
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
                f"{self._name} claims to be oversampled {library.oversampling:g} times, which cannot be."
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
        self.check_finite(psfs)
        cells = psfs.shape[: psfs.ndim // 2]
        for cell in np.ndindex(cells):
            _check_sum(f"{self._name}, at {list(cell)} of its {describe_shape(cells)} cells,", psfs[cell])
        return each_scaled(psfs)

    @property
    def _name(self) -> str:
        return str(self.path or "The PSF array")

    def _described(self, values: Float[np.ndarray, "..."], axes: str, notes: list[str]) -> Picture:
        source = self.source
        picture = Picture(values, axes, spacing=source.spacing, unit=source.unit, native=source.native)
        return replace(picture, notes=(*source.notes, *notes))


def _check_sum(name: str, psf: Float[np.ndarray, "..."]) -> None:
    if not psf.any():
        raise FileError(f"{name} is all zero, which a PSF cannot be.")
    if psf.sum() <= 1e-9 * np.abs(psf).sum():
        raise FileError(f"{name} sums to zero or less, but a PSF must have a positive sum.")


def _displacement(grid: Float[np.ndarray, "..."]) -> float:
    """The greatest distance of a PSF's bright part from the mean of all."""
    psfs = grid.reshape(-1, *grid.shape[grid.ndim // 2 :])
    cores = [psf >= 0.3 * psf.max() for psf in psfs]
    places = [np.average(np.argwhere(core), 0, psf[core]) for psf, core in zip(psfs, cores, strict=True)]
    return float(np.linalg.norm(places - np.mean(places, axis=0), axis=1).max())
