"""One file: it is read, checked, restored and written, and any failure becomes its record."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from jaxbid import io
from jaxbid.cli import cluster, figure, jobs, memory, terminal, tiled
from jaxbid.cli.errors import RestorationFailed
from jaxbid.cli.jobs import Job
from jaxbid.cli.restoring import Outcome, blank_psf, restore
from jaxbid.cli.task import Shared, Task, prepare


@dataclass
class Record:
    """What is reported about one input; these are the keys of `--json`."""

    input: str
    output: str | None = None
    status: str = "skipped"
    noise_std: float | None = None
    psf_size: tuple[int, ...] | None = None
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    error: str | None = None


def attempt(job: Job, options: Namespace, shared: Shared, label: str | None, client: Any = None) -> Record:
    """`label` is that of the progress bar, if there is to be one. A `client` gets the tiles."""
    record, start = Record(str(job.source)), time.perf_counter()
    try:
        if not (options.resume and all(map(_is_finished, job.destinations))):
            _process(job, options, shared, label, client, record)
        record.output = str(job.output)
    except io.FileError as error:
        record.status, record.error = "refused", str(error)
    except ValueError as error:
        record.status, record.error = "refused", f"{job.source}: {error}"
    except RestorationFailed as error:
        record.status, record.error = error.status, f"{job.source}: {error}"
    except Exception as error:  # Above all, memory running out, which JAX reports in its own ways.
        record = failure(job, error)
    record.seconds = round(time.perf_counter() - start, 3)
    return record


def failure(job: Job, error: BaseException) -> Record:
    cause = (str(error).splitlines() or [""])[0][:200].rstrip(".")
    sentence = f"{job.source}: The restoration failed ({type(error).__name__}: {cause})."
    return Record(str(job.source), status="failed", error=sentence)


def _is_finished(path: Path) -> bool:
    return io.is_zarr_store(path) if io.is_zarr_name(path) else path.is_file()


def _process(
    job: Job, options: Namespace, shared: Shared, label: str | None, client: Any, record: Record
) -> None:
    picture = memory.left_on_disk(job, options) or io.read_image(job.source, options.series)
    memory.check(job, picture, options)
    in_pieces = client is not None or isinstance(picture.pixels, io.OnDisk)
    with _folders_for(job, create=jobs.creates_folders(options)), ExitStack() as stack:
        # A run that was cut short may have left some of a job's files; those it did finish stay.
        wanted = [path for path in job.destinations if not (options.resume and _is_finished(path))]
        for path in wanted:
            io.check_destination(path, overwrite=options.force)
        if client is not None:
            cluster.check_shared(client, job.source, job.output.parent)
        elif in_pieces:
            import dask

            stack.enter_context(dask.config.set(num_workers=memory.threads(options)))
        task = prepare(picture, options, shared, in_pieces=in_pieces)
        _check_formats(job, task, as_float=options.float)
        folder = stack.enter_context(tiled.workspace(job, task, options)) if in_pieces else None
        with terminal.progress_bar(label) if label else nullcontext() as progress:
            if folder is None:
                outcome = restore(task, progress)
            else:
                outcome = tiled.restore(task, folder, lambda: _threads(client, options), progress)
        try:
            with io.StagedFiles(overwrite=options.force, workspace=folder.path if folder else None) as files:
                notes = [note for path in wanted for note in _write(files, path, job, task, outcome, options)]
        except io.FileError as error:
            raise RestorationFailed(str(error)) from error
    record.status, record.noise_std = outcome.status, outcome.noise_std
    record.psf_size = outcome.psf.pixels.shape[len(task.psf_axes) :]
    record.notes = outcome.notes + notes


def _threads(client: Any, options: Namespace) -> int:
    return memory.threads(options) if client is None else sum(client.nthreads().values())


@contextmanager
def _folders_for(job: Job, *, create: bool) -> Iterator[None]:
    """Make the job's missing folders, and take back those that stay empty."""
    parents = {parent for path in job.destinations for parent in path.parents} if create else set()
    missing = sorted(parent for parent in parents if not parent.exists())
    try:
        for folder in missing:
            try:
                folder.mkdir(exist_ok=True)
            except OSError as error:
                raise io.FileError(f"The folder {folder} cannot be made ({error.strerror}).") from error
        yield
    finally:
        for folder in reversed(missing):
            with suppress(OSError):
                folder.rmdir()


def _check_formats(job: Job, task: Task, *, as_float: bool) -> None:
    io.check_storable(job.output, task.picture, as_float=as_float)
    if job.std:
        io.check_storable(job.std, task.picture, as_float=True)
    if job.psf:
        if io.is_zarr_name(job.psf):
            raise io.FileError(
                f"{job.psf} cannot be written: a PSF is saved as one file, such as .tif or .csv."
            )
        io.check_psf_name(job.psf, blank_psf(task, (3,) * len(task.layout.spatial)))
    if job.plot:
        figure.check_name(job.plot)


def _write(
    files: io.StagedFiles, path: Path, job: Job, task: Task, outcome: Outcome, options: Namespace
) -> list[str]:
    if path == job.output:
        return io.write_result(files, path, task.picture, outcome.image, as_float=options.float)
    if path == job.std:
        spread = replace(task.picture, alpha=None, icc_profile=None)
        io.write_result(files, path, spread, outcome.std, as_float=True)
        return []
    with files.open(path) as stream:
        if path == job.psf:
            io.write_psf(stream, path, outcome.psf)
        else:
            figure.write(stream, path, figure.comparison(task, outcome), job.source.name)
    return []
