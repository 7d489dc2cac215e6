"""A page may be mailed, so it names no folder but those that were typed as relative paths."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from jaxbid import io
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options

# Stands in a command for a folder that is not named.
UNNAMED = "FOLDER"
# No path starts in the middle of a word, or of another path.
_START = r"(?<![\w./\\<-])"
# The folders of any absolute path, but not those of an address on the web.
_ANY_FOLDER = re.compile(_START + r"""(?!(?<=:)//\w)(?:[A-Za-z]:)?(?:[/\\]+[^\s/\\'"]+)+[/\\]+""")


def as_typed(job: Job, options: Options) -> Job:
    """A cluster's worker gets absolute paths. The page's own shows which folder was put before them."""
    page, typed = job.batch_page or job.plot, Path(options.plot or "")
    if page is None or not page.anchor or typed.anchor:
        return job
    folder = page.parents[len(typed.parts) - 1]
    paths = {name: path for name, path in vars(job).items() if isinstance(path, Path)}
    inside = {name: path.relative_to(folder) for name, path in paths.items() if path.is_relative_to(folder)}
    return replace(job, **inside)


def holder(path: Path) -> Path:
    """Its folder; for an array inside a Zarr store, that of the store."""
    return next((each for each in reversed(path.parents) if io.is_zarr_name(each)), path).parent


def seen_from(base: Path | None, path: Path) -> Path | None:
    """None if that would name a folder. Without `base`, it is seen from where the command ran."""
    if base is None and not path.anchor:
        return path
    folder = holder(path)
    return path.relative_to(folder) if folder.resolve() == (base or Path()).resolve() else None


def scrubbed(notes: Iterable[str], job: Job, options: Options) -> list[str]:
    """Errors, ours and those of libraries, name files by their whole paths."""
    known = _known_folders([*job.inputs, *job.destinations, *options.input_files])
    return [_ANY_FOLDER.sub("", known.sub(lambda found: "" if found[1] else "…", note)) for note in notes]


def _known_folders(paths: Sequence[Path]) -> re.Pattern[str]:
    """These are found even if they have spaces in their names."""
    files = {form for path in paths for form in (path.absolute(), Path(os.path.realpath(path)))}
    folders = {each for path in (*files, Path(sys.prefix, "file")) for each in path.parents if each.name}
    longest_first = sorted(map(str, folders), key=len, reverse=True)
    spelled = (r"[/\\]+".join(map(re.escape, re.split(r"[/\\]+", each))) for each in longest_first)
    return re.compile(rf"""{_START}(?:{"|".join(spelled) or "(?!)"})(?:([/\\]+)|(?![\w-]|\.\w))""")
