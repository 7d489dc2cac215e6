"""Which files are read and which are written, settled before anything is computed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from jaxbid import io
from jaxbid.files.burst.frames import is_stack
from jaxbid.files.jobs import NAME, STAND_IN, Job, check_distinct, identity_of, is_folder_name, named
from jaxbid.files.options import Options
from jaxbid.files.sources import listing, planes
from jaxbid.io.spelling import setting


def plan(inputs: Sequence[Path], target: str, options: Options, notify: Callable[[str], None]) -> list[Job]:
    """One job per image, none of which writes over an input or another's output."""
    try:
        groups = [listing.images_in(path, notify) if io.is_folder(path) else [path] for path in inputs]
        sources = list(dict.fromkeys(source for group in groups for source in group))
        is_batch = len(inputs) > 1 or io.is_folder(inputs[0])
        if is_batch and options.burst:
            jobs = _bursts(inputs, groups, target, options, notify)
        elif is_batch and _are_planes(sources, inputs, target, options):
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
        if io.is_folder(source) and not (options.axes or options.burst):
            raise refusal
    jobs = plan([source], target, options, notify)
    if len(jobs) > 1 or (jobs[0].source != source and not jobs[0].planes):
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


def _bursts(
    inputs: Sequence[Path],
    groups: Sequence[list[Path]],
    target: str,
    options: Options,
    notify: Callable[[str], None],
) -> list[Job]:
    """Each folder is one, and all other files together are one; but stacks and videos are one each."""
    found = {path: group for path, group in zip(inputs, groups, strict=True) if io.is_folder(path)}
    bursts = list(found.items())
    if loose := [path for path in dict.fromkeys(inputs) if path not in found]:
        bursts.append((loose[0].parent, loose))
    # Under the name that each output is made from, the source and its files.
    planned: list[tuple[Path, Path, tuple[Path, ...]]] = []
    for folder, sources in bursts:
        if not (files := _planes(sources, options, notify)):
            raise ValueError(f"{folder} has no frames besides the files that options name.")
        if is_stack(files[0], options):
            planned += [(path, path, ()) for path in files]
        else:
            planned.append((Path(folder.resolve().name + io.split_name(files[0])[1]), folder, tuple(files)))
    is_batch = len(planned) > 1
    jobs = named(
        [name for name, _, _ in planned], target if is_batch else _for_one(target), options, is_batch
    )
    return [
        replace(job, source=source, planes=files)
        for job, (_, source, files) in zip(jobs, planned, strict=True)
    ]


def _for_one(target: str) -> str:
    """What is not named like a file is a folder."""
    is_folder = NAME not in target and not io.is_image_name(Path(target)) and not Path(target).suffix
    return target + "/" * is_folder


def _planes(sources: Sequence[Path], options: Options, notify: Callable[[str], None]) -> list[Path]:
    others = {identity_of(path) for path in options.input_files}
    for path in sources:
        if identity_of(path) in others:
            notify(f"{path} is named by an option, and was passed over.")
    return sorted((path for path in sources if identity_of(path) not in others), key=listing.fields)


def _stack(sources: Sequence[Path], target: str, options: Options, notify: Callable[[str], None]) -> Job:
    files = _planes(sources, options, notify)
    if len(files) < 2:
        raise ValueError(f"A stack needs several planes, but there is only {sources[0]}.")
    folder = files[0].parent
    (job,) = named([Path(f"{folder.resolve().name}{STAND_IN}")], _for_one(target), options, False)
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
