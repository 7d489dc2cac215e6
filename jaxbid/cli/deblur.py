"""`jaxbid deblur`: each file is read, checked, restored and written, and its failure stops no other."""

import json
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import jaxbid
from jaxbid import io
from jaxbid.cli import figure, jobs, terminal
from jaxbid.cli.errors import Exit, RestorationFailed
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


def run(options: Namespace) -> int:
    _check_model(options.model)
    side_inputs = [*map(Path, options.psf or ()), options.mask, options.noise_std]
    planned = jobs.plan(options, [path for path in side_inputs if isinstance(path, Path)])
    shared = Shared.load(options)
    psf_notes = [note for psf in shared.psfs if isinstance(psf, io.Picture) for note in psf.notes]
    for note in dict.fromkeys(psf_notes):
        terminal.report(note)

    records = []
    for number, job in enumerate(planned, start=1):
        label = job.source.name if len(planned) == 1 else f"[{number}/{len(planned)}] {job.source.name}"
        records.append(_attempt(job, options, shared, label))
        _show(records[-1], as_json=options.json)

    failures = [record for record in records if record.error]
    if failures and len(records) > 1:
        terminal.report(f"{len(failures)} of {len(records)} files were not restored.")
    if any(record.status == "refused" for record in failures):
        return Exit.BAD_INPUT
    return Exit.FAILED if failures else Exit.SUCCESS


def _check_model(name: str) -> None:
    if name != "auto" and name not in (names := jaxbid.presets.names()):
        raise ValueError(f"There is no model '{name}'; choose from {', '.join(names)}.")


def _attempt(job: Job, options: Namespace, shared: Shared, label: str) -> Record:
    record, start = Record(str(job.source)), time.perf_counter()
    try:
        if not (options.resume and all(path.is_file() for path in job.destinations)):
            _process(job, options, shared, label, record)
        record.output = str(job.output)
    except io.FileError as error:
        record.status, record.error = "refused", str(error)
    except ValueError as error:
        record.status, record.error = "refused", f"{job.source}: {error}"
    except RestorationFailed as error:
        record.status, record.error = error.status, f"{job.source}: {error}"
    except Exception as error:  # Above all, memory running out, which JAX reports in its own ways.
        cause = (str(error).splitlines() or [""])[0][:200].rstrip(".")
        record.status = "failed"
        record.error = f"{job.source}: The restoration failed ({type(error).__name__}: {cause})."
    record.seconds = round(time.perf_counter() - start, 3)
    return record


def _process(job: Job, options: Namespace, shared: Shared, label: str, record: Record) -> None:
    picture = io.read_image(job.source, options.series)
    with _folders_for(job, create=jobs.creates_folders(options)):
        # A run that was cut short may have left some of a job's files; those it did finish stay.
        wanted = [path for path in job.destinations if not (options.resume and path.is_file())]
        for path in wanted:
            io.check_destination(path, overwrite=options.force)
        task = prepare(picture, options, shared)
        _check_formats(job, task, as_float=options.float)
        with terminal.progress_bar(label) as progress:
            outcome = restore(task, progress)
        try:
            notes = _write(job, wanted, task, outcome, options)
        except io.FileError as error:
            raise RestorationFailed(str(error)) from error
    record.status, record.noise_std = outcome.status, outcome.noise_std
    record.psf_size = outcome.psf.pixels.shape[len(task.psf_axes) :]
    record.notes = outcome.notes + notes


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
        io.check_psf_name(job.psf, blank_psf(task, (3,) * len(task.layout.spatial)))
    if job.plot:
        figure.check_name(job.plot)


def _write(job: Job, wanted: list[Path], task: Task, outcome: Outcome, options: Namespace) -> list[str]:
    notes: list[str] = []
    with io.StagedFiles(overwrite=options.force) as files:
        for path in wanted:
            with files.open(path) as stream:
                if path == job.psf:
                    io.write_psf(stream, path, outcome.psf)
                elif path == job.plot:
                    figure.write(stream, path, figure.comparison(task, outcome), job.source.name)
                elif path == job.std and outcome.std is not None:
                    spread = replace(task.picture, alpha=None, icc_profile=None)
                    io.write_image(stream, path, spread, outcome.std, as_float=True)
                else:
                    notes = io.write_image(stream, path, task.picture, outcome.image, as_float=options.float)
    return notes


def _show(record: Record, *, as_json: bool) -> None:
    for note in record.notes:
        terminal.report(f"{record.input}: {note}")
    if record.error:
        terminal.report(record.error)
    if as_json:
        terminal.say(json.dumps(asdict(record)))
    elif record.psf_size:
        facts = (
            f"PSF {io.describe_shape(record.psf_size)}, noise {record.noise_std:.3g}, {record.seconds:.1f} s"
        )
        terminal.say(f"{record.output}: {record.status.replace('_', ' ')}, {facts}")
    elif not record.error:
        terminal.say(f"{record.output}: exists, skipped")
