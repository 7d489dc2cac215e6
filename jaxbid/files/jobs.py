"""One input and the names of its outputs, none of which is an input or another's."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jaxbid import io
from jaxbid.files.options import Options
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


def named(sources: Sequence[Path], target: str, options: Options, is_batch: bool) -> list[Job]:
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


def check_distinct(jobs: Sequence[Job], inputs: Sequence[Path]) -> None:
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
