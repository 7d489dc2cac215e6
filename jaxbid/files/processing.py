"""One file: it is read, checked, restored and written."""

import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from jaxbid import io
from jaxbid.files import cluster, light, memory, outputs
from jaxbid.files.burst.restoring import BurstFiles
from jaxbid.files.caller import Caller, keep_compiled_programs
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options
from jaxbid.files.preparing.calibration import Calibration
from jaxbid.files.preparing.image import PreparedImage, prepare
from jaxbid.files.preparing.mosaics import at_sensor_sites
from jaxbid.files.restoring import in_memory, resuming, tiled
from jaxbid.files.restoring.assembling import RestoredImage
from jaxbid.files.sources.loading import load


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

    def as_dict(self) -> dict[str, Any]:
        """What a line of `--json` holds."""
        return asdict(self) | {
            key: list(shape) for key in ("psf_size", "psf_grid") if (shape := getattr(self, key))
        }


def process(
    job: Job, options: Options, calibration: Calibration, caller: Caller, client: Any, position: str = ""
) -> FileReport:
    """A Dask `client`, if there is one, gets the tiles. `position` goes before the progress bar's label."""
    start = time.perf_counter()
    if not outputs.missing(job, options):
        report = FileReport(str(job.source), str(job.output))
    elif options.burst:
        report = _restore_burst(job, options, calibration, caller, position + job.source.name)
    else:
        report = _restore(job, options, calibration, caller, client, position + job.source.name)
    return replace(report, seconds=round(time.perf_counter() - start, 3))


def _restore(
    job: Job, options: Options, calibration: Calibration, caller: Caller, client: Any, label: str
) -> FileReport:
    picture, options = load(job, options)
    in_pieces = client is not None or isinstance(picture.pixels, io.OnDisk)
    with outputs.folders_for(job), ExitStack() as stack:
        wanted = _wanted(job, options)
        if client is not None:
            cluster.check_shared(client, io.file_of(job.source), job.output.parent)
        elif in_pieces:
            import dask

            stack.enter_context(dask.config.set(num_workers=memory.threads(options)))
        image = at_sensor_sites(prepare(picture, options, calibration, in_pieces=in_pieces))
        outputs.check_formats(job, image)

        gamma, folder = light.choose(picture, options), None
        if in_pieces:
            folder, image, gamma = stack.enter_context(resuming.tile_folder(job, image, gamma))
        with caller.progress_bar(label) as progress:
            if caller.keeps_programs:
                keep_compiled_programs()
            if folder is None:
                restored = in_memory.restore(image, gamma, progress)
            else:
                restored = tiled.restore(image, gamma, folder, lambda: _threads(client, options), progress)
        notes = outputs.write(wanted, job, image, restored, folder.path if folder else None)
    return _report(job, image, restored, notes)


def _restore_burst(
    job: Job, options: Options, calibration: Calibration, caller: Caller, label: str
) -> FileReport:
    burst = BurstFiles(job, options, calibration)
    with outputs.folders_for(job):
        wanted = _wanted(job, options)
        outputs.check_formats(job, burst.first)
        with caller.progress_bar(label) as progress:
            if caller.keeps_programs:
                keep_compiled_programs()
            image, restored, psf_size, frames = burst.restore(progress)
        notes = outputs.write(wanted, job, image, restored, None)
    return replace(_report(job, image, restored, notes), psf_size=psf_size, frames=frames)


def _wanted(job: Job, options: Options) -> list[Path]:
    wanted = outputs.missing(job, options)
    for path in wanted:
        io.check_destination(path, overwrite=options.force)
    return wanted


def _report(job: Job, image: PreparedImage, restored: RestoredImage, notes: list[str]) -> FileReport:
    return FileReport(
        input=str(job.source),
        output=str(job.output),
        status=restored.status,
        noise_std=restored.noise_std,
        psf_size=restored.psf.pixels.shape[len(image.psf_axes) :],
        psf_grid=restored.grids.first.cells if restored.grids else None,
        gamma=restored.gamma,
        predicted_gain=restored.predicted_gain,
        notes=[*restored.notes, *job.notes, *notes],
    )


def _threads(client: Any, options: Options) -> int:
    return memory.threads(options) if client is None else sum(client.nthreads().values())
