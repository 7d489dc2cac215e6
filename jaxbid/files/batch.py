"""Many files, here or on a cluster. The failure of one becomes its report, and stops no other."""

import functools
import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxbid import io
from jaxbid.files import batch_page, cluster, sources
from jaxbid.files.caller import Caller
from jaxbid.files.jobs import Job, jobs_for
from jaxbid.files.masks import Calibration
from jaxbid.files.options import FileOptions
from jaxbid.files.processing import FileReport, Outcome, process
from jaxbid.io.spelling import spelling_flags, spells_flags
from jaxbid.restore import RestorationFailed


def restore_files(
    inputs: Sequence[Path], target: str, options: FileOptions, caller: Caller
) -> Generator[FileReport, None, None]:
    """A report for each file as it is done. Close the generator to give up the rest, and the cluster."""
    planned = jobs_for(inputs, target, options, caller.notify)
    calibration = Calibration.load(options)
    for note in calibration.notes:
        caller.notify(note)
    with batch_page.collecting(planned, options) as collect, cluster.connected(options, caller) as client:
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
