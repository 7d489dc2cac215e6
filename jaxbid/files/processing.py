"""`restore_file`: one file is read, checked, restored and written."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from jaxbid import io
from jaxbid.files import bursts, cluster, outputs, sources
from jaxbid.files.adapter import Restored, image_of
from jaxbid.files.caller import Caller, start_engine
from jaxbid.files.jobs import Job, job_for
from jaxbid.files.masks import Calibration
from jaxbid.files.options import FileOptions, check_name
from jaxbid.io.spelling import setting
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
    model: str | None = None

    def as_dict(self) -> dict[str, Any]:
        """What a line of `--json` holds."""
        return asdict(self) | {
            key: list(shape) for key in ("psf_size", "psf_grid", "region") if (shape := getattr(self, key))
        }


class Outcome(NamedTuple):
    report: FileReport
    # For the page of its batch, if there is one.
    entry: Entry | None = None


def restore_file(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    progress: Callable[[float, str], Any] | None = None,
    **options: Any,
) -> FileReport:
    """Restore one image file as `jaxbid deblur` does, and write the result with the file's metadata.

    Args:
        source: An image file, a Zarr store, or with `axes` or `burst` a folder of planes or frames. It is
            never overwritten.
        target: The file to write, whose extension sets the format; or a folder, or a pattern with `{name}`.
        progress: Called now and then with the share of the work that is done, and a few words on it.
        **options: The command's flags as keywords: `psf`, `psf_size`, `raw_psf`, `model`, `boundary`,
            `noise_std`, `clip_level`, `mask`, `axes`, `spacing`, `gamma`, `series`, `save_psf`, `std`,
            `plot`, `float`, `force`, `resume`, `burst`, `strength`, `region`, `candidate`, `resolution`,
            `background`, `iterations`, `memory_limit`, `workers` and `scheduler`.
            Arrays can stand for the files of `psf`, `mask` and `noise_std`. `psf`
            may also be a form such as `GaussianPSF(2.0)`, and `model` a `Model` or a `Preset`. `region` is
            `(x, y, width, height)`, from the top left corner of the picture as it is shown.

    Returns:
        A report with the keys of `--json` as its attributes. Its `as_dict()` gives them as a dictionary.

    Raises:
        ValueError: If a file or an option cannot be used; the message says why.
        RuntimeError: If the restoration diverged, or its result could not be stored.
    """
    if progress is not None and not callable(progress):
        raise ValueError(f"`progress`: {progress!r} is not a function.")
    checked = FileOptions.of(options)
    notes: list[str] = []
    job = job_for(Path(check_name("source", source)), check_name("target", target), checked, notes.append)
    calibration = Calibration.load(checked)
    notes += calibration.notes
    caller = Caller(notify=notes.append, progress_bar=lambda label: nullcontext(progress))
    with cluster.connected(checked, caller) as client:
        report = process(job, checked, calibration, caller, client).report
    return replace(report, notes=notes + report.notes)


def process(
    job: Job, options: FileOptions, calibration: Calibration, caller: Caller, client: Any, position: str = ""
) -> Outcome:
    """A Dask `client`, if there is one, gets the tiles. `position` goes before the progress bar's label."""
    start = time.perf_counter()
    if options.resume and outputs.are_finished(job):
        report, entry = FileReport(str(job.source), str(job.output)), None
    else:
        report, entry = _restored(job, options, calibration, caller, client, position + job.source.name)
    return Outcome(replace(report, seconds=round(time.perf_counter() - start, 3)), entry)


def _restored(
    job: Job, options: FileOptions, calibration: Calibration, caller: Caller, client: Any, label: str
) -> Outcome:
    burst = bursts.BurstFiles(job.source, job.planes, options, calibration) if options.burst else None
    picture, options = (burst.first.source, options) if burst else sources.load(job, options)
    in_pieces, folder = not burst and (client is not None or isinstance(picture.pixels, io.OnDisk)), None
    with outputs.claimed(job, options), ExitStack() as stack:
        if in_pieces and client is not None:
            cluster.check_shared(client, io.file_of(job.source), job.output.parent)
        elif in_pieces:
            import dask

            stack.enter_context(dask.config.set(num_workers=sources.threads(options)))
        image = burst.first if burst else image_of(picture, options, calibration, in_pieces=in_pieces)
        outputs.check_formats(job, image, options)
        if in_pieces:
            folder, notes = stack.enter_context(_tile_folder(job, options))
            image = replace(image, notes=(*image.notes, *notes))
        with caller.progress_bar(label) as progress:
            if caller.keeps_programs:
                start_engine()
            from jaxbid.restore import driver, pipeline

            workers = driver.Workers()
            if in_pieces:
                count = (
                    (lambda: sum(client.nthreads().values())) if client else lambda: sources.threads(options)
                )
                workers = driver.Workers(count, client)
            result, grids = pipeline.restore(
                burst.burst if burst else image, options, progress, folder, workers
            )
        restored = burst.restored(result) if burst else Restored(image, options, result, grids)
        notes, entry = outputs.write(job, restored, folder.path if folder else None)
    return Outcome(_report(job, restored, notes), entry)


def _report(job: Job, restored: Restored, notes: list[str]) -> FileReport:
    result, grids, count = restored.result, restored.grid_stack, len(restored.image.frame)
    return FileReport(
        input=str(job.source),
        output=str(job.output),
        status=restored.status,
        noise_std=result.noise_std,
        psf_size=(restored.frame_psfs if result.frames else result.psf).shape[-count:],
        psf_grid=grids.first.cells if grids else None,
        gamma=result.gamma,
        predicted_gain=restored.predicted_gain,
        notes=[*restored.notes, *job.notes, *notes],
        frames=list(map(bursts.described, restored.names, result.frames)) or None,
        model=restored.options.model_name,
        strength=restored.options.strength,
        region=restored.options.region,
        candidates=[
            {
                "origin": each.origin,
                "psf_size": list(each.psf.shape),
                "gamma": each.gamma,
                "predicted_gain": round(each.predicted_gain, 2),
                "chosen": each.chosen,
            }
            for each in result.candidates
        ],
    )


# These say where and how the work is done, and change no tile.
_IGNORED = {
    "save_psf",
    "plot",
    "std",
    "as_float",
    "force",
    "resume",
    "memory_limit",
    "workers",
    "scheduler",
    "given",
}


@contextmanager
def _tile_folder(job: Job, options: FileOptions) -> Iterator[tuple[io.TileFolder, list[str]]]:
    """The folder of plans and finished tiles, and a note if it held another job's.

    It outlasts a failure if there is something in it to resume.
    """
    folder = io.TileFolder.beside(job.output)
    notes = folder.begin(_fingerprint(job.inputs, options), resume=options.resume, overwrite=options.force)
    try:
        yield folder, notes
    except BaseException as error:
        if not folder.has_tiles():
            folder.remove()
        elif isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"Interrupted; {setting('resume')} goes on from {folder.path}.") from None
        raise
    folder.remove()


def _fingerprint(sources: Sequence[Path], options: FileOptions) -> str:
    # Unlike `repr`, this sees the values of a model's arrays and the code of its functions.
    from dask.base import tokenize

    settings = {
        each.name: getattr(options, each.name) for each in fields(options) if each.name not in _IGNORED
    }
    settings |= {
        "psf": [_stamped(each) for each in options.psf],
        "model": _stamped(options.model),
        "mask": _stamped(options.mask),
        "noise_std": _stamped(options.noise_std),
    }
    return tokenize(version("jaxbid"), [_stamped(path) for path in sources], settings)


def _stamped(value: Any) -> Any:
    """The name of a file becomes its place, size and time of change. Anything else stays as it is."""
    if not isinstance(value, str | Path) or not os.path.lexists(path := io.file_of(Path(value))):
        return value
    members = path.rglob("*") if path.is_dir() else [path]
    # A sum, since a store's chunks are listed in no fixed order and are too many to sort.
    stamp = sum(status.st_size + status.st_mtime_ns for status in map(Path.stat, members))
    return str(Path(value).resolve()), stamp
