"""The files that a job writes: checked before the computation, and written all or not at all after it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from jaxbid import io
from jaxbid.files.errors import RestorationFailed
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.reporting import plots
from jaxbid.files.restoring.assembling import RestoredImage, blank_psf
from jaxbid.report.page.entries import Entry


def missing(job: Job, options: Options) -> list[Path]:
    """A run that was cut short may have left some of a job's files; on resuming, those stay."""
    return [path for path in job.destinations if not (options.resume and _is_finished(path))]


def _is_finished(path: Path) -> bool:
    try:
        return io.is_zarr_store(path) if io.is_zarr_name(path) else path.is_file()
    except OSError:  # Checking the destination will say why.
        return False


@contextmanager
def folders_for(paths: Sequence[Path]) -> Iterator[None]:
    """Make their missing folders, and take back those that stay empty."""
    parents = {parent for path in paths for parent in path.parents}
    absent = sorted(parent for parent in parents if not parent.exists())
    try:
        for folder in absent:
            try:
                folder.mkdir(exist_ok=True)
            except OSError as error:
                raise io.FileError(f"The folder {folder} cannot be made ({error.strerror}).") from error
        yield
    finally:
        for folder in reversed(absent):
            with suppress(OSError):
                folder.rmdir()


def check_formats(job: Job, image: PreparedImage) -> None:
    io.check_storable(job.output, image.picture, as_float=image.options.as_float)
    if job.std:
        io.check_storable(job.std, image.picture, as_float=True)
    if job.psf:
        if io.is_zarr_name(job.psf):
            raise io.FileError(
                f"{job.psf} cannot be written: a PSF is saved as one file, such as .tif or .csv."
            )
        io.check_psf_name(job.psf, blank_psf(image, (3,) * len(image.layout.spatial)))
    if job.plot:
        plots.check_name(job.plot)


def write(
    paths: Sequence[Path], job: Job, image: PreparedImage, restored: RestoredImage, workspace: Path | None
) -> tuple[list[str], Entry | None]:
    """Returns a sentence on each thing that was clipped, converted or left out, and the batch's entry."""
    try:
        with io.StagedFiles(overwrite=image.options.force, workspace=workspace) as files:
            data = (path for path in paths if path != job.plot)
            notes = [note for path in data for note in _write_one(files, path, job, image, restored)]
            if job.plot and job.plot in paths:
                with files.open(job.plot) as stream:
                    plots.write(stream, job.plot, job, image, restored, notes)
            return notes, plots.entry(job, image, restored, notes) if job.batch_page else None
    except io.FileError as error:
        raise RestorationFailed(str(error)) from error


def _write_one(
    files: io.StagedFiles, path: Path, job: Job, image: PreparedImage, restored: RestoredImage
) -> list[str]:
    if path == job.output:
        return io.write_result(files, path, image.picture, restored.pixels, as_float=image.options.as_float)
    if path == job.std:
        plain = replace(image.picture, alpha=None, icc_profile=None)
        io.write_result(files, path, plain, restored.std, as_float=True)
        return []
    with files.open(path) as stream:
        if restored.grids:
            return io.write_grids(stream, path, restored.grids)
        io.write_psf(stream, path, restored.psf)
    return []
