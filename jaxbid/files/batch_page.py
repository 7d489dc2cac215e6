"""The one page of a batch. It is written even if the run is stopped, and a resumed run adds to it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxbid import io
from jaxbid.files import commands, outputs
from jaxbid.files.jobs import Job
from jaxbid.files.options import FileOptions
from jaxbid.files.plots import name_of
from jaxbid.files.processing import Outcome
from jaxbid.report import page, printable
from jaxbid.report.page import Entry, Gallery


@contextmanager
def collecting(jobs: Sequence[Job], options: FileOptions) -> Iterator[Callable[[Job, Outcome], None]]:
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
