"""One file: it is read, checked, restored and written."""

import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from jaxbid import io
from jaxbid.files import cluster, light, memory, outputs
from jaxbid.files.burst.restoring import BurstFiles
from jaxbid.files.caller import Caller, start_engine
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options
from jaxbid.files.preparing.calibration import Calibration
from jaxbid.files.preparing.image import PreparedImage, prepare
from jaxbid.files.preparing.mosaics import at_sensor_sites
from jaxbid.files.restoring import in_memory, resuming, tiled
from jaxbid.files.restoring.assembling import RestoredImage
from jaxbid.files.sources.loading import load
from jaxbid.report.page import Entry


@dataclass(frozen=True)
class FileReport:
    """What is reported about one input; these are the keys of `--json`."""

    input: str
    output: str | None = None
    status: str = "skipped"
    noise_std: float | None = None
    psf_size: tuple[int, ...] | None = None
    psf_grid: tuple[int, ...] | None = None
    gamma: str | float | None = None
    predicted_gain: float | None = None
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    frames: list[dict[str, Any]] | None = None
    strength: float | None = None
    region: tuple[int, ...] | None = None
    candidates: list[dict[str, Any]] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """What a line of `--json` holds."""
        return asdict(self) | {
            key: list(shape) for key in ("psf_size", "psf_grid", "region") if (shape := getattr(self, key))
        }


class Outcome(NamedTuple):
    report: FileReport
    # For the page of its batch, if there is one.
    entry: Entry | None = None


def process(
    job: Job, options: Options, calibration: Calibration, caller: Caller, client: Any, position: str = ""
) -> Outcome:
    """A Dask `client`, if there is one, gets the tiles. `position` goes before the progress bar's label."""
    start, label = time.perf_counter(), position + job.source.name
    if options.resume and outputs.are_finished(job):
        report, entry = FileReport(str(job.source), str(job.output)), None
    elif options.burst:
        report, entry = _restore_burst(job, options, calibration, caller, label)
    else:
        report, entry = _restore(job, options, calibration, caller, client, label)
    return Outcome(replace(report, seconds=round(time.perf_counter() - start, 3)), entry)


def _restore(
    job: Job, options: Options, calibration: Calibration, caller: Caller, client: Any, label: str
) -> Outcome:
    picture, options = load(job, options)
    in_pieces = client is not None or isinstance(picture.pixels, io.OnDisk)
    with outputs.claimed(job, options), ExitStack() as stack:
        if client is not None:
            cluster.check_shared(client, io.file_of(job.source), job.output.parent)
        elif in_pieces:
            import dask

            stack.enter_context(dask.config.set(num_workers=memory.threads(options)))
        image = at_sensor_sites(prepare(picture, options, calibration, in_pieces=in_pieces))
        outputs.check_formats(job, image)

        gamma, folder = light.choose(picture, options), None
        if in_pieces:
            folder, notes = stack.enter_context(resuming.tile_folder(job, image))
            image = replace(image, notes=image.notes + notes)
        with caller.progress_bar(label) as progress:
            if caller.keeps_programs:
                start_engine()
            if folder is None:
                restored = in_memory.restore(image, gamma, progress)
            else:
                restored = tiled.restore(image, gamma, folder, lambda: _threads(client, options), progress)
        notes, entry = outputs.write(job, image, restored, folder.path if folder else None)
    return Outcome(_report(job, image, restored, notes), entry)


def _restore_burst(
    job: Job, options: Options, calibration: Calibration, caller: Caller, label: str
) -> Outcome:
    burst = BurstFiles(job, options, calibration)
    with outputs.claimed(job, options):
        outputs.check_formats(job, burst.first)
        with caller.progress_bar(label) as progress:
            if caller.keeps_programs:
                start_engine()
            image, restored = burst.restore(progress)
        notes, entry = outputs.write(job, image, restored, None)
    return Outcome(_report(job, image, restored, notes), entry)


def _report(job: Job, image: PreparedImage, restored: RestoredImage, notes: list[str]) -> FileReport:
    burst = restored.burst
    return FileReport(
        input=str(job.source),
        output=str(job.output),
        status=restored.status,
        noise_std=restored.noise_std,
        psf_size=burst.psfs.shape[1:] if burst else restored.psf.pixels.shape[len(image.psf_axes) :],
        psf_grid=restored.grids.first.cells if restored.grids else None,
        gamma=restored.gamma,
        predicted_gain=restored.predicted_gain,
        notes=[*restored.notes, *job.notes, *notes],
        frames=burst.frames if burst else None,
        strength=image.options.strength,
        region=image.options.region,
        candidates=[
            {
                "origin": each.origin,
                "psf_size": list(each.psf.shape),
                "gamma": each.gamma,
                "predicted_gain": round(each.predicted_gain, 2),
                "chosen": each.chosen,
            }
            for each in restored.candidates
        ],
    )


def _threads(client: Any, options: Options) -> int:
    return memory.threads(options) if client is None else sum(client.nthreads().values())
