"""Which files are read and which are written, settled before anything is computed."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from jaxbid import io
from jaxbid.files.options import Options
from jaxbid.io.spelling import option

_NAME = "{name}"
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

    @property
    def destinations(self) -> list[Path]:
        return [path for path in (self.psf, self.std, self.plot, self.output) if path is not None]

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

    def path_for(self, source: Path) -> Path:
        stem, suffix = io.split_name(source)
        if self.is_folder:
            return Path(self.text) / (stem + (self.ending or suffix))
        return Path(self.text.replace(_NAME, stem))


def plan(inputs: Sequence[Path], target: str, options: Options) -> list[Job]:
    """One job per input file, none of which writes over an input or another's output."""
    try:
        return _plan(inputs, target, options)
    except OSError as error:
        raise io.FileError(f"{error.filename} cannot be used ({error.strerror}).") from error


def plan_one(source: Path, target: str, options: Options) -> Job:
    with suppress(OSError):  # `plan` will say why.
        if io.is_folder(source):
            raise io.FileError(f"{source} is a folder, not an image; restore its files one by one.")
    (job,) = plan([source], target, options)
    return job


def _plan(inputs: Sequence[Path], target: str, options: Options) -> list[Job]:
    is_batch = len(inputs) > 1 or io.is_folder(inputs[0])
    names = (
        ("save_psf", options.save_psf, ".psf.tif"),
        ("std", options.std, ".std.tif"),
        ("plot", options.plot, ".plot.png"),
    )
    sources, output = _sources(inputs), _pattern("target", target, None, is_batch)
    extras = [_pattern(keyword, text, ending, is_batch) if text else None for keyword, text, ending in names]
    texts = [pattern.text for pattern in (output, *extras) if pattern]
    makes_folders = is_batch or any(_NAME in text or text.endswith(("/", "\\")) for text in texts)
    jobs = [
        Job(
            source,
            output.path_for(source),
            *(extra.path_for(source) if extra else None for extra in extras),
            makes_folders=makes_folders,
        )
        for source in sources
    ]
    if options.resume:
        # Results written into the input folder by the first run are not new inputs.
        results = {
            _identity(path) for job in jobs for path in job.destinations if path.name != job.source.name
        }
        jobs = [job for job in jobs if job.source in inputs or _identity(job.source) not in results]
    _check_distinct(jobs, [*(job.source for job in jobs), *options.input_files])
    return jobs


def _sources(inputs: Sequence[Path]) -> list[Path]:
    sources = []
    for path in inputs:
        if not io.is_folder(path):
            sources.append(path)
            continue
        # Hidden files are scratch files, or the `._` companions that macOS leaves on foreign disks.
        visible = [file for file in sorted(path.iterdir()) if not file.name.startswith(".")]
        images = [file for file in visible if io.is_image_name(file) and not io.is_folder(file)]
        if not images:
            raise ValueError(f"The folder {path} has no image files in it.")
        sources += images
    return list(dict.fromkeys(sources))


def _pattern(keyword: str, text: str, ending: str | None, is_batch: bool) -> _Pattern:
    is_folder = not io.is_zarr_name(Path(text)) and (Path(text).is_dir() or text.endswith(("/", "\\")))
    if is_batch and not is_folder and _NAME not in text:
        if io.is_image_name(Path(text)) or Path(text).suffix.lower() in _TABLES_AND_FIGURES:
            example = f"{_NAME}-{Path(text).name}"
            raise ValueError(
                f"With several inputs, {option(keyword)} must be a folder or a pattern such as '{example}'."
            )
        is_folder = True
    return _Pattern(text, ending, is_folder and _NAME not in text)


def _check_distinct(jobs: Sequence[Job], inputs: Sequence[Path]) -> None:
    # Writing into a Zarr store changes it, and replacing one removes what is in it.
    stores = {path.resolve() for path in inputs if path.is_dir()}
    holders = {folder for path in inputs for folder in path.resolve().parents}
    protected = {_identity(path) for path in inputs}
    claimed: dict[Hashable, Path] = {}
    for job in jobs:
        for path in job.destinations:
            identity = _identity(path)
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


def _identity(path: Path) -> Hashable:
    """Equal for two names of one file, whether by links or by letter case."""
    try:
        status = path.stat()
    except OSError:
        return path.absolute() if path.is_symlink() else path.resolve()
    # Some network file systems number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
