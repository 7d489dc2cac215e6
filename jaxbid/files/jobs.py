"""Which files are read and which are written, settled before anything is computed.

No output is an input or another's output.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from jaxbid import io
from jaxbid.files.bursts import is_stack
from jaxbid.files.options import FileOptions
from jaxbid.io.spelling import option, setting
from jaxbid.report import page as pages

NAME = "{name}"
# For the formats that cannot be written.
STAND_IN = ".ome.tif"
_TABLES_AND_FIGURES = (".csv", ".tsv", ".txt", ".pdf", ".svg")


@dataclass(frozen=True)
class Job:
    """One input, and the files that are made of it."""

    source: Path
    output: Path
    psf: Path | None
    std: Path | None
    plot: Path | None
    # Folders are made for batches and patterns; in a single file's name, a missing one is a slip.
    makes_folders: bool
    # The files of a stack or a burst that has one for each plane; `source` is then their folder.
    planes: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    # The page that it shares with the rest of its batch, in place of a `plot`.
    batch_page: Path | None = None
    page_bytes: int = pages.ONE_RESULT

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self.planes or (self.source,)

    @property
    def destinations(self) -> list[Path]:
        return [path for path in (self.psf, self.std, self.plot, self.output) if path is not None]

    @property
    def with_made_folders(self) -> list[Path]:
        """The destinations whose missing folders are made."""
        return self.destinations if self.makes_folders else []

    def absolute(self) -> "Job":
        """For a process with another working folder."""
        paths = {name: path.absolute() for name, path in vars(self).items() if isinstance(path, Path)}
        return replace(self, **paths)


@dataclass(frozen=True)
class _Pattern:
    """An output option's value, as a rule for naming the file of each input."""

    text: str
    # What follows the input's stem inside a folder; None for the input's own extension.
    ending: str | None
    is_folder: bool

    def asked_for(self, stem: str, suffix: str) -> Path:
        if self.is_folder:
            return Path(self.text) / (stem + (self.ending or suffix))
        return Path(self.text.replace(NAME, stem))


def _named(sources: Sequence[Path], target: str, options: FileOptions, is_batch: bool) -> list[Job]:
    page = _batch_page(options.plot) if is_batch else None
    page_bytes = pages.share_of(len(sources) if page else 1)
    names = (
        ("target", target, None),
        ("save_psf", options.save_psf, ".psf.tif"),
        ("std", options.std, ".std.tif"),
        ("plot", None if page else options.plot, ".plot.png"),
    )
    patterns = [
        _pattern(keyword, text, ending, is_batch) if text else None for keyword, text, ending in names
    ]
    texts = [pattern.text for pattern in patterns if pattern]
    makes_folders = is_batch or any(NAME in text or text.endswith(("/", "\\")) for text in texts)
    stems = Counter(io.split_name(source)[0].casefold() for source in sources)
    jobs = []
    for source in sources:
        stem, suffix = io.split_name(source)
        # Cameras save a raw file and a picture under one name.
        stem += suffix * (stems[stem.casefold()] > 1 and io.is_only_read(source))
        output, psf, std, plot = (pattern and pattern.asked_for(stem, suffix) for pattern in patterns)
        assert output is not None
        notes = [
            f"{io.split_name(path)[1]} files cannot be written, so {_writable(path).name} is OME-TIFF."
            for path in (output, psf, std)
            if path and io.is_only_read(path)
        ]
        paths = _writable(output), psf and _writable(psf), std and _writable(std), plot
        jobs.append(
            Job(source, *paths, makes_folders, notes=tuple(notes), batch_page=page, page_bytes=page_bytes)
        )
    return jobs


def _batch_page(plot: str | None) -> Path | None:
    if plot is None or NAME in plot or is_folder_name(plot):
        return None
    return Path(plot) if pages.is_page_name(Path(plot)) else None


def _writable(path: Path) -> Path:
    return path.with_name(io.split_name(path)[0] + STAND_IN) if io.is_only_read(path) else path


def is_folder_name(text: str) -> bool:
    return not io.is_zarr_name(Path(text)) and (Path(text).is_dir() or text.endswith(("/", "\\")))


def _pattern(keyword: str, text: str, ending: str | None, is_batch: bool) -> _Pattern:
    is_folder = is_folder_name(text)
    if is_batch and not is_folder and NAME not in text:
        if io.is_image_name(Path(text)) or Path(text).suffix.lower() in _TABLES_AND_FIGURES:
            example = f"{NAME}-{Path(text).name}"
            raise ValueError(
                f"With several inputs, {option(keyword)} must be a folder or a pattern such as '{example}'; "
                f"planes of one stack need {setting('axes', 'ZYX')}."
            )
        is_folder = True
    return _Pattern(text, ending, is_folder and NAME not in text)


def _check_distinct(jobs: Sequence[Job], inputs: Sequence[Path]) -> None:
    # Writing into a Zarr store changes it, and replacing one removes what is in it.
    stores = {path.resolve() for path in inputs if path.is_dir()}
    holders = {folder for path in inputs for folder in path.resolve().parents}
    protected = {identity_of(path) for path in inputs}
    claimed: dict[Hashable, Path] = {}
    for job in jobs:
        shared = [job.batch_page] if job.batch_page and job is jobs[0] else []
        for path in job.destinations + shared:
            identity = identity_of(path)
            if identity in protected:
                raise ValueError(
                    f"{path} is an input, and inputs are never overwritten; choose another output."
                )
            if stores.intersection(path.resolve().parents) or path.resolve() in holders:
                raise ValueError(f"{path} is inside an input or has one inside it; choose another output.")
            if claimed.get(identity) == job.source:
                raise ValueError(f"{path} is named for two different outputs.")
            if identity in claimed:
                raise ValueError(f"{claimed[identity]} and {job.source} would both be written to {path}.")
            claimed[identity] = job.source


def identity_of(path: Path) -> Hashable:
    """Equal for two names of one file, whether by links or by letter case."""
    try:
        status = path.stat()
    except OSError:
        return path.absolute() if path.is_symlink() else path.resolve()
    # Some network file systems number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def jobs_for(
    inputs: Sequence[Path], target: str, options: FileOptions, notify: Callable[[str], None]
) -> list[Job]:
    """One job per image, none of which writes over an input or another's output."""
    try:
        groups = [images_in(path, notify) if io.is_folder(path) else [path] for path in inputs]
        sources = list(dict.fromkeys(source for group in groups for source in group))
        is_batch = len(inputs) > 1 or io.is_folder(inputs[0])
        if is_batch and options.burst:
            jobs = _bursts(inputs, groups, target, options, notify)
        elif is_batch and _are_planes(sources, inputs, target, options):
            jobs = [_stack(sources, target, options, notify)]
        else:
            jobs = _named(sources, target, options, is_batch)
        if options.resume:
            jobs = _without_results(jobs, inputs, notify)
        _check_distinct(
            jobs, [*(io.file_of(path) for job in jobs for path in job.inputs), *options.input_files]
        )
    except OSError as error:
        raise io.FileError(f"{error.filename} cannot be used ({error.strerror}).") from error
    return jobs


def job_for(source: Path, target: str, options: FileOptions, notify: Callable[[str], None]) -> Job:
    refusal = io.FileError(
        f"{source} is a folder, not an image; restore its files one by one, "
        f"or as the planes of a stack with {setting('axes', 'ZYX')}."
    )
    with suppress(OSError):  # `jobs_for` will say why.
        if io.is_folder(source) and not (options.axes or options.burst):
            raise refusal
    jobs = jobs_for([source], target, options, notify)
    if len(jobs) > 1 or (jobs[0].source != source and not jobs[0].planes):
        raise refusal
    return jobs[0]


def _are_planes(sources: Sequence[Path], inputs: Sequence[Path], target: str, options: FileOptions) -> bool:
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
        return all(own_axes(picture, options.axes) < len(options.axes) for picture in pictures)
    return False


def own_axes(plane: io.Picture, axes: str) -> int:
    """How many of the letters in `axes` are a single file's. The colours need none."""
    return len(plane.axes) - (plane.axes.endswith("S") and axes.endswith("X"))


def _bursts(
    inputs: Sequence[Path],
    groups: Sequence[list[Path]],
    target: str,
    options: FileOptions,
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
    jobs = _named(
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


def _planes(sources: Sequence[Path], options: FileOptions, notify: Callable[[str], None]) -> list[Path]:
    others = {identity_of(path) for path in options.input_files}
    for path in sources:
        if identity_of(path) in others:
            notify(f"{path} is named by an option, and was passed over.")
    return sorted((path for path in sources if identity_of(path) not in others), key=name_fields)


def _stack(sources: Sequence[Path], target: str, options: FileOptions, notify: Callable[[str], None]) -> Job:
    files = _planes(sources, options, notify)
    if len(files) < 2:
        raise ValueError(f"A stack needs several planes, but there is only {sources[0]}.")
    folder = files[0].parent
    (job,) = _named([Path(f"{folder.resolve().name}{STAND_IN}")], _for_one(target), options, False)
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


def images_in(folder: Path, notify: Callable[[str], None]) -> list[Path]:
    images = []
    for path in sorted(folder.iterdir()):
        # Hidden files are scratch files, or the `._` companions that macOS leaves on foreign disks.
        if path.name.startswith("."):
            notify(f"{path} is hidden, and was passed over.")
        elif io.is_folder(path):
            notify(f"{path} is a folder, and was passed over.")
        elif not io.is_image_name(path):
            notify(f"{path} is not named like an image, and was passed over.")
        else:
            images.append(path)
    if not images:
        raise ValueError(f"The folder {folder} has no image files in it.")
    return images


def name_fields(path: Path) -> tuple[str | int, ...]:
    """Text and numbers in turn, so that z2 sorts before z10."""
    parts = re.split(r"([0-9]+)", str(path.parent / io.split_name(path)[0]).casefold())
    return tuple(int(part) if position % 2 else part for position, part in enumerate(parts))
