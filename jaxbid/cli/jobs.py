"""Which files are read and which are written, settled before anything is computed."""

from argparse import Namespace
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

from jaxbid import io

_NAME = "{name}"


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    psf: Path | None
    std: Path | None
    plot: Path | None

    @property
    def destinations(self) -> list[Path]:
        return [path for path in (self.psf, self.std, self.plot, self.output) if path is not None]

    def absolute(self) -> "Job":
        """For a process with another working folder."""
        return Job(*(path and path.absolute() for path in astuple(self)))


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


def plan(options: Namespace, other_inputs: Iterable[Path]) -> list[Job]:
    """One job per input file, none of which writes over an input or another's output."""
    sources = _sources(options.inputs)
    is_batch = len(options.inputs) > 1 or io.is_folder(options.inputs[0])
    output = _pattern("-o", options.output, None, is_batch)
    extras = [
        _pattern(flag, text, ending, is_batch) if text is not None else None
        for flag, text, ending in (
            ("--save-psf", options.save_psf, ".psf.tif"),
            ("--std", options.std, ".std.tif"),
            ("--plot", options.plot, ".plot.png"),
        )
    ]
    jobs = [
        Job(source, output.path_for(source), *(extra.path_for(source) if extra else None for extra in extras))
        for source in sources
    ]
    if options.resume:
        # Results written into the input folder by the first run are not new inputs.
        results = {
            _identity(path) for job in jobs for path in job.destinations if path.name != job.source.name
        }
        jobs = [job for job in jobs if job.source in options.inputs or _identity(job.source) not in results]
    _check_distinct(jobs, [*(job.source for job in jobs), *other_inputs])
    return jobs


def creates_folders(options: Namespace) -> bool:
    """Folders are made for batches and patterns; in a single file's name, a missing one is a slip."""
    texts = [text for text in (options.output, options.save_psf, options.std, options.plot) if text]
    named = any(_NAME in text or text.endswith(("/", "\\")) for text in texts)
    return named or len(options.inputs) > 1 or io.is_folder(options.inputs[0])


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


def _pattern(flag: str, text: str, ending: str | None, is_batch: bool) -> _Pattern:
    if not text:
        raise ValueError(f"{flag} needs a name.")
    is_folder = not io.is_zarr_name(Path(text)) and (Path(text).is_dir() or text.endswith(("/", "\\")))
    if is_batch and not is_folder and _NAME not in text:
        if io.is_image_name(Path(text)) or Path(text).suffix.lower() in (
            ".csv",
            ".tsv",
            ".txt",
            ".pdf",
            ".svg",
        ):
            example = f"{_NAME}-{Path(text).name}"
            raise ValueError(
                f"With several inputs, {flag} must be a folder or a pattern such as '{example}'."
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
