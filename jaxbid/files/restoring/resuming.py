"""What a tiled job keeps besides its tiles, so that another run of the same job can finish it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.files.jobs import Job
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.restoring.fingerprint import fingerprint
from jaxbid.files.restoring.parts import Estimate, Index, given_blur
from jaxbid.io.spelling import setting


@dataclass(frozen=True)
class BegunPart:
    estimate: Estimate
    # Along each axis of the part, the lengths of its tiles.
    tile_sizes: tuple[tuple[int, ...], ...]


@contextmanager
def tile_folder(job: Job, image: PreparedImage) -> Iterator[tuple[io.TileFolder, list[str]]]:
    """The folder of finished tiles, and a note if it held another job's.

    It outlasts a failure if there is something in it to resume.
    """
    folder, options = io.TileFolder.beside(job.output), image.options
    notes = folder.begin(fingerprint(job.inputs, options), resume=options.resume, overwrite=options.force)
    try:
        yield folder, notes
    except BaseException as error:
        if not folder.has_tiles():
            folder.remove()
        elif isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"Interrupted; {setting('resume')} goes on from {folder.path}.") from None
        raise
    folder.remove()


def agree(new: Estimate, saved: Estimate) -> bool:
    """But for the rounding of another processor."""
    now, before = (each.grid.psfs if each.grid else each.psf for each in (new, saved))
    is_alike = (new.status, new.gamma, now.shape) == (saved.status, saved.gamma, before.shape)
    return is_alike and bool(np.abs(now - before).sum() < 1e-3 * before.sum())


def save_part(folder: io.TileFolder, image: PreparedImage, index: Index, part: BegunPart) -> None:
    estimate = part.estimate
    saved = {
        "psf": estimate.psf.tolist(),
        "gamma": estimate.gamma,
        "predicted_gain": estimate.predicted_gain,
        "noise_std": estimate.noise_std,
        "status": estimate.status,
        "notes": estimate.notes,
        "sizes": part.tile_sizes,
        "candidates": [asdict(each) | {"psf": each.psf.tolist()} for each in estimate.candidates],
    }
    # A given grid is made again from the options, and may be large.
    if estimate.grid and not image.psfs:
        saved |= {
            "grid": estimate.grid.psfs.tolist(),
            "centres": [each.tolist() for each in estimate.grid.centres],
        }
    folder.begin_part(index, saved)


def load_part(folder: io.TileFolder, image: PreparedImage, index: Index) -> BegunPart | None:
    if (saved := folder.estimate(index)) is None:
        return None
    blur = given_blur(image, index)
    if "grid" in saved:
        blur = io.PSFGrid(
            np.array(saved["grid"], float), tuple(np.array(each, float) for each in saved["centres"])
        )
    estimate = Estimate(
        psf=np.array(saved["psf"], float),
        gamma=saved["gamma"],
        predicted_gain=saved["predicted_gain"],
        noise_std=saved["noise_std"],
        status=saved["status"],
        notes=saved["notes"],
        grid=blur if isinstance(blur, io.PSFGrid) else None,
        candidates=tuple(
            jaxbid.Candidate(**each | {"psf": np.array(each["psf"], float)}) for each in saved["candidates"]
        ),
    )
    return BegunPart(estimate, tuple(map(tuple, saved["sizes"])))
