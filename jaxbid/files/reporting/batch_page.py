"""The one page of a batch. It is written even if the run is stopped, and a resumed run adds to it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxbid import io
from jaxbid.files import outputs
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options
from jaxbid.files.processing import Outcome
from jaxbid.files.reporting.plots import name_of
from jaxbid.report.page import document, entries
from jaxbid.report.page.entries import Entry
from jaxbid.report.page.gallery import Gallery


@contextmanager
def collecting(jobs: Sequence[Job], options: Options) -> Iterator[Callable[[Job, Outcome], None]]:
    """Gives the function that takes each job's outcome. It does nothing if the batch has no page."""
    if not jobs or (path := jobs[0].batch_page) is None:
        yield lambda job, outcome: None
        return
    with outputs.folders_for([path]):
        earlier = document.read(path) if options.resume and path.is_file() else None
        overwrite = options.force or earlier is not None
        io.check_destination(path, overwrite=overwrite)
        page = _Page(jobs, earlier or [])
        try:
            yield page.add
        finally:
            if page.is_begun:
                with io.StagedFiles(overwrite=overwrite) as files, files.open(path) as stream:
                    document.write(stream, page.finish())


class _Page:
    """Its entries also name their output, and stamp it, so that none is shown for a result made since."""

    def __init__(self, jobs: Sequence[Job], earlier: Sequence[Entry]) -> None:
        self._waiting, self._gallery, self.is_begun = dict.fromkeys(jobs), Gallery(), False
        self._earlier = {entry["output"]: entry for entry in earlier if entry.get("stamp")}

    def add(self, job: Job, outcome: Outcome) -> None:
        report, self.is_begun = outcome.report, True
        if outcome.entry:
            self._earlier.pop(str(job.output), None)
            self._gallery.add(outcome.entry | {"output": str(job.output), "stamp": _stamp(job.output)})
        else:
            self._add_without_result(job, report.status, [report.error] if report.error else [])
        del self._waiting[job]

    def finish(self) -> list[Entry]:
        for job in self._waiting:
            self._add_without_result(job, "waiting", [])
        # What an earlier run said of other inputs is not lost.
        for entry in filter(_is_current, self._earlier.values()):
            self._gallery.add(entry)
        return self._gallery.in_order()

    def _add_without_result(self, job: Job, status: str, notes: list[str]) -> None:
        earlier = self._earlier.pop(str(job.output), None)
        is_kept = earlier is not None and not notes and _is_current(earlier)
        self._gallery.add(
            earlier if earlier and is_kept else entries.without_result(name_of(job), status, notes)
        )


def _is_current(entry: Entry) -> bool:
    return entry["stamp"] == _stamp(Path(entry["output"]))


def _stamp(path: Path) -> str | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return f"{status.st_size}-{status.st_mtime_ns}"
