"""What a job writes, with its plot: checked before the computation, and written all or not at all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from jaxbid import io
from jaxbid.files import bursts, commands
from jaxbid.files.adapter import Restored, blank_psf
from jaxbid.files.jobs import Job
from jaxbid.files.options import FileOptions
from jaxbid.io.spelling import setting
from jaxbid.report import figure, page, summary
from jaxbid.report.page import Entry
from jaxbid.report.summary import Rectangle, Subject
from jaxbid.restore import RestorationFailed
from jaxbid.restore.image import Image


def are_finished(job: Job) -> bool:
    """Whether `resume` passes the job over. Some files without the rest could be of another restoration."""
    present = [path for path in job.destinations if _is_finished(path)]
    if present and (absent := [path for path in job.destinations if path not in present]):
        raise io.FileError(
            f"{present[-1]} exists but {absent[0]} does not, and a new one might not belong to it; "
            f"remove {', '.join(map(str, present))}, or start afresh with {setting('force')}."
        )
    return bool(present)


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


@contextmanager
def claimed(job: Job, options: FileOptions) -> Iterator[None]:
    """Check that the job's files can be written, and keep other jobs from its output meanwhile."""
    with folders_for(job.with_made_folders):
        for path in job.destinations:
            io.check_destination(path, overwrite=options.force)
        with io.locked(job.output):
            yield


def check_formats(job: Job, image: Image, options: FileOptions) -> None:
    io.check_storable(job.output, image.source, as_float=options.as_float)
    if job.std:
        io.check_storable(job.std, image.source, as_float=True)
    if job.psf:
        if io.is_zarr_name(job.psf):
            raise io.FileError(
                f"{job.psf} cannot be written: a PSF is saved as one file, such as .tif or .csv."
            )
        io.check_psf_name(job.psf, blank_psf(image, options, (3,) * len(image.frame)))
    if job.plot:
        _check_plot_name(job.plot)


def write(job: Job, restored: Restored, workspace: Path | None) -> tuple[list[str], Entry | None]:
    """Returns a sentence on each thing that was clipped, converted or left out, and the batch's entry."""
    try:
        with io.StagedFiles(overwrite=restored.options.force, workspace=workspace) as files:
            data = (path for path in job.destinations if path != job.plot)
            notes = [note for path in data for note in _write_one(files, path, job, restored)]
            if job.plot:
                with files.open(job.plot) as stream:
                    _write_plot(stream, job.plot, job, restored, notes)
            return notes, _entry(job, restored, notes) if job.batch_page else None
    except io.FileError as error:
        raise RestorationFailed(str(error)) from error


def _write_one(files: io.StagedFiles, path: Path, job: Job, restored: Restored) -> list[str]:
    result, picture = restored.result, replace(restored.picture, provenance=restored.provenance)
    if path == job.output:
        as_float, is_linear = restored.options.as_float, result.gamma == "linear"
        return io.write_result(
            files,
            path,
            picture,
            result.image,
            as_float=as_float,
            keep_light=is_linear,
            beam=result.resolution,
        )
    if path == job.std:
        plain = replace(picture, alpha=None, icc_profile=None)
        io.write_result(files, path, plain, result.std, as_float=True, beam=result.resolution)
        return []
    with files.open(path) as stream:
        if restored.grid_stack:
            return io.write_grids(stream, path, restored.grid_stack)
        io.write_psf(
            stream, path, bursts.psf_picture(restored, path) if restored.result.frames else restored.psf
        )
    return []


def _check_plot_name(path: Path) -> None:
    if not page.is_page_name(path):
        figure.check_name(path)


def _write_plot(stream: BinaryIO, path: Path, job: Job, restored: Restored, notes: list[str]) -> None:
    if page.is_page_name(path):
        page.write(stream, [_entry(job, restored, notes)])
        return
    psfs = (
        restored.frame_psfs
        if restored.result.frames
        else restored.psf.pixels[(0,) * len(restored.image.psf_axes)]
    )
    panels = figure.panels(
        replace(restored.picture, axes=restored.image.axes.letters),
        restored.result.image,
        restored.result.std,
        restored.grid_stack.first if restored.grid_stack else psfs,
        spatial=restored.image.axes.spatial,
        is_encoded=restored.result.gamma != "linear",
    )
    figure.write(stream, path, panels, job.source.name)


def _entry(job: Job, restored: Restored, notes: list[str]) -> Entry:
    """`notes` are those from writing the result."""
    options, grids, frames = restored.options, restored.grid_stack, restored.result.frames
    subject = Subject(
        name=name_of(job),
        picture=replace(restored.picture, axes=restored.image.axes.letters),
        restored=restored.result.image,
        std=restored.result.std,
        spatial=restored.image.axes.spatial,
        psfs=restored.frame_psfs[_reference(restored)]
        if frames
        else grids.psfs
        if grids
        else restored.psf.pixels,
        psf_axes=restored.image.psf_axes,
        centres=grids.centres if grids else (),
        status=restored.status,
        notes=commands.scrubbed([*restored.notes, *job.notes, *notes], job, options),
        gamma=restored.result.gamma,
        noise_std=restored.result.noise_std,
        predicted_gain=restored.predicted_gain,
        candidates=restored.result.candidates,
        region=Rectangle(*options.region) if options.region else None,
        other_psfs={"The PSFs of all frames": restored.frame_psfs} if frames else {},
        facts=_facts(job, restored),
    )
    return page.of_result(subject, commands.for_page(job, restored), job.page_bytes)


def name_of(job: Job) -> str:
    """Files that only happen to lie in a folder, such as the working one, are not named after it."""
    is_named = job.source.name not in ("", "..")
    if job.planes and not (is_named and (not job.source.anchor or commands.inputs_of(job) == (job.source,))):
        return f"{job.planes[0].name} and {len(job.planes) - 1} more"
    return job.source.name or job.source.resolve().name


def _facts(job: Job, restored: Restored) -> dict[str, str]:
    facts = {"Model": restored.options.model_name}
    if width := restored.result.resolution:
        facts["Resolution"] = f"A Gaussian beam, {width:g} pixels wide at half height."
    if restored.options.psf:
        facts["PSF"] = "It was given, and the result can be no better than it."
    if restored.result.candidates and restored.image.psf_axes:
        facts["Candidates"] = "Each channel or frame has its own. Those below are of the first."
    if frames := restored.result.frames:
        used, reference = sum(each.omission is None for each in frames), restored.names[_reference(restored)]
        facts["Burst"] = f"{used} of {len(frames)} frames were used. “Before” is the reference, {reference}."
    if restored.options.strength != 1:
        facts["Strength"] = f"{restored.options.strength:g}, where 1 is usual."
    size = summary.describe_size(restored.image.frame)
    return facts | {"Result": f"{job.output.name}, {size}."}


def _reference(restored: Restored) -> int:
    return [each.is_reference for each in restored.result.frames].index(True)
