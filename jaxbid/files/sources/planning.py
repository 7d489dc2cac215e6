"""Which files are read and which are written, settled before anything is computed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from jaxbid import io
from jaxbid.files.jobs import NAME, STAND_IN, Job, check_distinct, identity_of, is_folder_name, named
from jaxbid.files.options import Options
from jaxbid.files.sources import listing, planes
from jaxbid.io.spelling import setting


def plan(inputs: Sequence[Path], target: str, options: Options, notify: Callable[[str], None]) -> list[Job]:
    """One job per image, none of which writes over an input or another's output."""
    try:
        sources = [
            source
            for path in inputs
            for source in (listing.images_in(path, notify) if io.is_folder(path) else [path])
        ]
        sources = list(dict.fromkeys(sources))
        is_batch = len(inputs) > 1 or io.is_folder(inputs[0])
        if is_batch and _are_planes(sources, inputs, target, options):
            jobs = [_stack(sources, target, options, notify)]
        else:
            jobs = named(sources, target, options, is_batch)
        if options.resume:
            jobs = _without_results(jobs, inputs, notify)
        check_distinct(
            jobs, [*(io.file_of(path) for job in jobs for path in job.inputs), *options.input_files]
        )
    except OSError as error:
        raise io.FileError(f"{error.filename} cannot be used ({error.strerror}).") from error
    return jobs


def plan_one(source: Path, target: str, options: Options, notify: Callable[[str], None]) -> Job:
    refusal = io.FileError(
        f"{source} is a folder, not an image; restore its files one by one, "
        f"or as the planes of a stack with {setting('axes', 'ZYX')}."
    )
    with suppress(OSError):  # `plan` will say why.
        if io.is_folder(source) and not options.axes:
            raise refusal
    jobs = plan([source], target, options, notify)
    if jobs[0].source != source and not jobs[0].planes:
        raise refusal
    return jobs[0]


def _are_planes(sources: Sequence[Path], inputs: Sequence[Path], target: str, options: Options) -> bool:
    """They are if one file is to be made of them, or if a folder's files have fewer axes than were named."""
    if not options.axes or not set(options.axes[:1]) <= set("TZC"):
        return False
    if NAME not in target and not is_folder_name(target) and io.is_image_name(Path(target)):
        return True
    if len(inputs) > 1:
        return False
    with suppress(io.FileError):
        ends = (sources[0], sources[-1])
        pictures = (
            io.open_image(path, options.series, above=0) or io.read_image(path, options.series)
            for path in ends
        )
        return all(planes.own_axes(picture, options.axes) < len(options.axes) for picture in pictures)
    return False


def _stack(sources: Sequence[Path], target: str, options: Options, notify: Callable[[str], None]) -> Job:
    others = {identity_of(path) for path in options.input_files}
    for path in sources:
        if identity_of(path) in others:
            notify(f"{path} is named by an option, and was passed over.")
    files = sorted((path for path in sources if identity_of(path) not in others), key=listing.fields)
    if len(files) < 2:
        raise ValueError(f"A stack needs several planes, but there is only {sources[0]}.")
    folder = files[0].parent
    is_folder = NAME not in target and not io.is_image_name(Path(target)) and not Path(target).suffix
    (job,) = named([Path(f"{folder.resolve().name}{STAND_IN}")], target + "/" * is_folder, options, False)
    return replace(job, source=folder, planes=tuple(files))


def _without_results(jobs: Sequence[Job], inputs: Sequence[Path], notify: Callable[[str], None]) -> list[Job]:
    """Results written into the input folder by the first run are not new inputs."""
    results = {identity_of(path) for job in jobs for path in job.destinations if path.name != job.source.name}
    kept = []
    for job in jobs:
        if job.source in inputs or identity_of(job.source) not in results:
            kept.append(job)
        else:
            notify(f"{job.source} is a result, and was passed over.")
    return kept
