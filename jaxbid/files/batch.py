"""Many files, here or on a cluster. The failure of one becomes its report, and stops no other."""

import functools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxbid import io
from jaxbid.files import cluster, commands, outputs, sources
from jaxbid.files.caller import Caller
from jaxbid.files.jobs import Job, jobs_for
from jaxbid.files.masks import Calibration
from jaxbid.files.options import FileOptions
from jaxbid.files.outputs import name_of
from jaxbid.files.processing import FileReport, Outcome, process
from jaxbid.io.spelling import spelling_flags, spells_flags
from jaxbid.report import page, printable
from jaxbid.report.page import Entry, Gallery
from jaxbid.restore import RestorationFailed


def restore_files(
    inputs: Sequence[Path], target: str, options: FileOptions, caller: Caller
) -> Generator[FileReport, None, None]:
    """A report for each file as it is done. Close the generator to give up the rest, and the cluster."""
    planned = jobs_for(inputs, target, options, caller.notify)
    calibration = Calibration.load(options)
    for note in calibration.notes:
        caller.notify(note)
    with _batch_page(planned, options) as collect, cluster.connected(options, caller) as client:
        shares_files = client is not None and len(planned) > 1
        futures = _send_small_files(planned, options, calibration, caller, client) if shares_files else {}
        for number, job in enumerate(planned, start=1):
            if job in futures:
                outcome = _collected(job, futures.pop(job))
            else:
                position = f"[{number}/{len(planned)}] " if len(planned) > 1 else ""
                outcome = _attempt(job, options, calibration, caller, client, position)
            collect(job, outcome)
            yield outcome.report


def _attempt(
    job: Job, options: FileOptions, calibration: Calibration, caller: Caller, client: Any, position: str
) -> Outcome:
    start = time.perf_counter()
    try:
        return process(job, options, calibration, caller, client, position)
    except Exception as error:
        return Outcome(replace(_failure(job, error), seconds=round(time.perf_counter() - start, 3)))


def _failure(job: Job, error: Exception) -> FileReport:
    if isinstance(error, io.FileError):
        status, sentence = "refused", str(error)
    elif isinstance(error, ValueError):
        status, sentence = "refused", f"{job.source}: {error}"
    elif isinstance(error, RestorationFailed):
        status, sentence = error.status, f"{job.source}: {error}"
    else:  # Above all, memory running out, which JAX reports in its own ways.
        cause = (str(error).splitlines() or [""])[0][:200].rstrip(".")
        status, sentence = (
            "failed",
            f"{job.source}: The restoration failed ({type(error).__name__}: {cause}).",
        )
    return FileReport(str(job.source), status=status, error=sentence)


def _send_small_files(
    planned: Sequence[Job], options: FileOptions, calibration: Calibration, caller: Caller, client: Any
) -> dict[Job, Any]:
    """Each goes to one worker. Any other file is shared out in tiles when its turn comes."""
    import dask

    # One task holds the PSFs and masks for all files.
    common = [dask.delayed(each, traverse=False) for each in (options, calibration)]
    small = [job for job in planned if _fits_one_worker(job, options)]
    # Inside a function, Dask does not take the job apart.
    attempts = [
        functools.partial(_attempt_on_worker, job.absolute(), caller.keeps_programs, spells_flags())
        for job in small
    ]
    return dict(zip(small, client.compute([dask.delayed(each)(*common) for each in attempts]), strict=True))


def _attempt_on_worker(
    job: Job, keeps_programs: bool, as_flags: bool, options: FileOptions, calibration: Calibration
) -> Outcome:
    with spelling_flags(as_flags):
        return _attempt(job, options, calibration, Caller(keeps_programs), None, "")


def _fits_one_worker(job: Job, options: FileOptions) -> bool:
    try:
        return (
            not job.planes and not io.is_zarr_name(job.output) and sources.left_on_disk(job, options) is None
        )
    except io.FileError:
        return False


def _collected(job: Job, future: Any) -> Outcome:
    try:
        report, entry = future.result()
    except Exception as error:  # Every worker that took the file has died.
        return Outcome(_failure(job, error))
    return Outcome(replace(report, input=str(job.source), output=report.output and str(job.output)), entry)


@contextmanager
def _batch_page(jobs: Sequence[Job], options: FileOptions) -> Iterator[Callable[[Job, Outcome], None]]:
    """Gives the function that takes each job's outcome. It does nothing if the batch has no page."""
    if not jobs or (path := jobs[0].batch_page) is None:
        yield lambda job, outcome: None
        return
    with outputs.folders_for([path]):
        earlier = page.read(path) if options.resume and path.is_file() else None
        overwrite = options.force or earlier is not None
        io.check_destination(path, overwrite=overwrite)
        batch = _BatchPage(jobs, options, earlier or [])
        try:
            yield batch.add
        finally:
            if batch.is_begun:
                with io.StagedFiles(overwrite=overwrite) as files, files.open(path) as stream:
                    page.write(stream, batch.finish())


class _BatchPage:
    """Its entries also name their output, and stamp it, so that none is shown for a result made since."""

    def __init__(self, jobs: Sequence[Job], options: FileOptions, earlier: Sequence[Entry]) -> None:
        self._waiting, self._gallery, self.is_begun = dict.fromkeys(jobs), Gallery(), False
        self._options, self._folders = options, {job.output.parent for job in jobs}
        self._earlier = {
            (entry["name"], Path(entry["output"]).name, entry["stamp"]): entry
            for entry in earlier
            if entry.get("stamp")
        }

    def add(self, job: Job, outcome: Outcome) -> None:
        report, self.is_begun = outcome.report, True
        if outcome.entry:
            self._take_earlier(job)
            output = job.output.name if job.output.anchor else job.output.as_posix()
            self._gallery.add(outcome.entry | {"output": output, "stamp": _stamp(job.output)})
        else:
            self._add_without_result(job, report.status, [report.error] if report.error else [])
        del self._waiting[job]

    def finish(self) -> list[Entry]:
        for job in self._waiting:
            self._add_without_result(job, "waiting", [])
        # What an earlier run said of other inputs is not lost.
        for entry in filter(self._is_current, self._earlier.values()):
            self._gallery.add(entry)
        return self._gallery.in_order()

    def _add_without_result(self, job: Job, status: str, notes: list[str]) -> None:
        if (earlier := self._take_earlier(job)) and not notes:
            self._gallery.add(earlier)
        else:
            notes = commands.scrubbed(notes, job, self._options) if notes else notes
            self._gallery.add(page.without_result(name_of(job), status, notes))

    def _take_earlier(self, job: Job) -> Entry | None:
        return self._earlier.pop((printable(name_of(job)), job.output.name, _stamp(job.output)), None)

    def _is_current(self, entry: Entry) -> bool:
        """An output that was named without its folder is looked for beside this run's."""
        return any(entry["stamp"] == _stamp(each / entry["output"]) for each in (Path(), *self._folders))


def _stamp(path: Path) -> str | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return f"{status.st_size}-{status.st_mtime_ns}"
