"""`jaxbid deblur`: its files, here or on a cluster. The failure of one stops no other."""

import json
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jaxbid
from jaxbid import io
from jaxbid.cli import cluster, jobs, memory, terminal
from jaxbid.cli.errors import Exit
from jaxbid.cli.jobs import Job
from jaxbid.cli.processing import Record, attempt, failure
from jaxbid.cli.task import Shared


def run(options: Namespace) -> int:
    _check_model(options.model)
    side_inputs = [*map(Path, options.psf or ()), options.mask, options.noise_std]
    planned = jobs.plan(options, [path for path in side_inputs if isinstance(path, Path)])
    shared = Shared.load(options)
    psf_notes = [note for psf in shared.psfs if isinstance(psf, io.Picture) for note in psf.notes]
    for note in dict.fromkeys(psf_notes):
        terminal.report(note)

    records = []
    with cluster.connected(options.workers, options.scheduler, options.memory_limit) as client:
        for record in _records(planned, options, shared, client):
            records.append(record)
            _show(record, as_json=options.json)

    failures = [record for record in records if record.error]
    if failures and len(records) > 1:
        terminal.report(f"{len(failures)} of {len(records)} files were not restored.")
    if any(record.status == "refused" for record in failures):
        return Exit.BAD_INPUT
    return Exit.FAILED if failures else Exit.SUCCESS


def _check_model(name: str) -> None:
    if name != "auto" and name not in (names := jaxbid.presets.names()):
        raise ValueError(f"There is no model '{name}'; choose from {', '.join(names)}.")


def _records(planned: Sequence[Job], options: Namespace, shared: Shared, client: Any) -> Iterator[Record]:
    """On a cluster, the small files of a batch go to a worker each, and any other is shared out in tiles."""
    sent: dict[Job, Any] = {}
    if client is not None and len(planned) > 1:
        import dask

        # One task holds the PSFs and masks for all files.
        common = dask.delayed(shared, traverse=False)
        whole = [job for job in planned if _fits_one_worker(job, options)]
        calls = [dask.delayed(_attempt_elsewhere)(_Sent(job.absolute(), options), common) for job in whole]
        sent = dict(zip(whole, client.compute(calls), strict=True))
    for number, job in enumerate(planned, start=1):
        if job in sent:
            yield _collected(job, sent[job])
        else:
            label = job.source.name if len(planned) == 1 else f"[{number}/{len(planned)}] {job.source.name}"
            yield attempt(job, options, shared, label, client)


class _Sent:
    """Opaque to Dask, which would take a dataclass or a tuple apart."""

    def __init__(self, job: Job, options: Namespace) -> None:
        # One input stands for all, as only their number matters from here on.
        self.job, self.options = job, Namespace(**vars(options) | {"inputs": [job.source] * 2})


def _attempt_elsewhere(sent: _Sent, shared: Shared) -> Record:
    return attempt(sent.job, sent.options, shared, None)


def _fits_one_worker(job: Job, options: Namespace) -> bool:
    try:
        return not io.is_zarr_name(job.output) and memory.left_on_disk(job, options) is None
    except io.FileError:
        return False


def _collected(job: Job, future: Any) -> Record:
    try:
        record = future.result()
    except Exception as error:  # Every worker that took the file has died.
        return failure(job, error)
    return replace(record, input=str(job.source), output=record.output and str(job.output))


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
