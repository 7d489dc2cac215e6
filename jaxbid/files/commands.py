"""The commands on a page, which restore its input again with one option changed and under new names.

Each is spelled for bash, PowerShell and the Command Prompt. A page may be mailed, so neither its commands
nor its notes name any folder but those that were typed as relative paths.
"""

import itertools
import numbers
import os
import re
import shlex
import sys
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.adapter import Restored
from jaxbid.files.jobs import Job, images_in
from jaxbid.files.options import FileOptions
from jaxbid.report import printable
from jaxbid.report.summary import Command, Commands
from jaxbid.restore.options import STRENGTHS

# The outputs are named anew, so that nothing needs to be replaced.
_NOT_KEPT = ("save_psf", "std", "plot", "force", "resume")
_CLUSTER = ("workers", "scheduler")
_MAY_NAME_FILES = ("psf", "mask", "noise_std", "model")

POSIX, POWERSHELL, CMD = "bash or zsh", "PowerShell", "Command Prompt"
OWN_SHELL = POWERSHELL if os.name == "nt" else POSIX
# What all of them leave alone without quotes, and what some act on even between double quotes.
_PLAIN = re.compile(r"[\w./:+-]+")
_ACTIVE = re.compile(r'[$`\\!%"“”„]')

# Stands in a command for a folder that is not named.
_UNNAMED = "FOLDER"
# No path starts in the middle of a word, or of another path.
_START = r"(?<![\w./\\<-])"
# The folders of any absolute path, but not those of an address on the web.
_ANY_FOLDER = re.compile(_START + r"""(?!(?<=:)//\w)(?:[A-Za-z]:)?(?:[/\\]+[^\s/\\'"]+)+[/\\]+""")


def for_page(job: Job, restored: Restored) -> Commands:
    options, candidates = restored.options, len(restored.result.candidates)
    # A cluster would take a lone file in pieces, and the search might then end with other candidates.
    dropped = _NOT_KEPT + _CLUSTER if isinstance(restored.image.pixels, np.ndarray) else _NOT_KEPT
    kept = {name: value for name, value in options.given.items() if name not in dropped}
    is_spelled = all(_flags(name, value, str) is not None for name, value in kept.items())
    writer = _CommandWriter(_as_typed(job, options))

    def command(tag: str, **changes: Any) -> Command:
        if is_spelled:
            return writer.command(tag, kept | changes)
        return ", ".join(f"{name}={value!r}" for name, value in changes.items())

    variants = {}
    for word, factor in (("gentler", 0.5), ("crisper", 2.0)):
        strength = min(max(options.strength * factor, STRENGTHS[0]), STRENGTHS[1])
        if strength != options.strength:
            variants[f"A {word} result"] = command(word, strength=strength)
    # With a comma, so that it is quoted as the numbers must be.
    box = f"{uuid.uuid4().hex},0"
    # Another region has other candidates.
    region = (command(f"region{box}", region=box, candidate=None), box) if candidates and is_spelled else None
    # `how` comes last, since it tells of the commands that were made.
    return Commands(
        candidates=[command(f"candidate{number}", candidate=number) for number in range(1, candidates + 1)],
        variants=variants,
        own_page=command("again") if job.batch_page and is_spelled else None,
        region=region,
        shell=OWN_SHELL,
        how=writer.instructions()
        if is_spelled
        else "Add one of these to the call of jaxbid.restore_file, with other names for the outputs.",
    )


class _CommandWriter:
    """Spells commands to be run where the first was, or else beside the input."""

    def __init__(self, job: Job) -> None:
        self._job, self._inputs = job, inputs_of(job)
        first = self._inputs[0]
        self._base = None if _seen_from(None, first) else _folder_of(first)
        # The names of the files that the commands so far have given no folder.
        self._elsewhere: dict[str, None] = {}

    def command(self, tag: str, given: dict[str, Any]) -> Command:
        return joined(
            [
                "jaxbid" if self._base else _program(),
                "deblur",
                *map(self._to_read, self._inputs),
                *(word for name, path in self._outputs(tag).items() for word in (name, operand(path))),
                *(word for name, value in given.items() for word in _flags(name, value, self._value) or ()),
            ]
        )

    def instructions(self) -> str:
        where = f"that holds {self._to_read(self._inputs[0])}" if self._base else "where you ran the first"
        how = f"Run a command in the folder {where}. It writes new files, and replaces none."
        if names := list(self._elsewhere):
            how += f" Replace {_UNNAMED} with the folder of {', '.join(names[:3])}"
            how += " and the others." if len(names) > 3 else "."
        return how

    def _to_read(self, path: Path) -> str:
        if seen := _seen_from(self._base, path):
            return operand(seen)
        name = path.relative_to(_folder_of(path)).as_posix()
        self._elsewhere[name] = None
        return f"{_UNNAMED}/{name}"

    def _value(self, text: str) -> str:
        """Of an option that takes a file, or else a word or a number."""
        path = Path(text)
        is_file = os.path.lexists(io.file_of(path)) and not io.is_folder(path)
        return self._to_read(path) if path.anchor or is_file else text

    def _outputs(self, tag: str) -> dict[str, Path]:
        """Under free names. Those whose folder cannot be named are written where the command runs."""
        job, page = self._job, self._job.plot
        if job.batch_page:
            page = job.batch_page.with_stem(f"{job.batch_page.stem}-{job.output.name.replace('.', '-')}")
        named = {"-o": job.output, "--save-psf": job.psf, "--std": job.std, "--plot": page}
        paths: dict[str, Path] = {}
        for name, path in named.items():
            if path:
                seen = _seen_from(self._base, path) or Path(path.name)
                # Outputs in two folders may have had one name.
                paths[name] = seen.with_name(f"{name[2:]}-{seen.name}") if seen in paths.values() else seen

        def tagged(number: int) -> dict[str, Path]:
            ending = f"-{tag}" + f"-{number}" * (number > 1)
            return {name: path.with_name(ending.join(io.split_name(path))) for name, path in paths.items()}

        def are_free(paths: dict[str, Path]) -> bool:
            return not any(os.path.lexists((self._base or Path()) / path) for path in paths.values())

        return next(filter(are_free, map(tagged, itertools.count(1))))


def inputs_of(job: Job) -> tuple[Path, ...]:
    """The folder stands for the planes, if it has no other images and gets none."""
    written = (path.resolve().parent for path in (job.output, job.psf, job.std) if path)
    if not job.planes or job.source.resolve() in written:
        return job.inputs
    try:
        is_all = set(images_in(job.source, lambda note: None)) == set(job.planes)
    except (OSError, ValueError):
        is_all = False
    return (job.source,) if is_all else job.planes


def _flags(keyword: str, value: Any, renamed: Callable[[str], str]) -> list[str] | None:
    """None for what only Python can give, such as an array."""
    name = f"--{keyword.replace('_', '-')}"
    if value is None or isinstance(value, bool):
        return [name] if value else []
    items = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(each, str | os.PathLike) for each in items) and (keyword == "psf" or len(items) == 1):
        texts = map(renamed if keyword in _MAY_NAME_FILES else str, map(os.fsdecode, items))
        return [word for text in texts for word in _flag(name, text)]
    if keyword in ("psf", "mask") or not all(isinstance(each, str | numbers.Real) for each in items):
        return None
    if keyword == "memory_limit":
        return [name, f"{float(items[0]) / 1e6:f}MB"]
    if keyword == "noise_std" and items is value:
        return None
    return [name, ",".join(str(each).removesuffix(".0") for each in items)]


def _program() -> str:
    """As it was typed, unless that would say where it is installed."""
    started = Path(sys.argv[0] if sys.argv else "")
    is_typed = started.stem == "jaxbid" and not started.anchor and len(started.parts) > 1
    return started.as_posix() if is_typed else "jaxbid"


def operand(path: PurePath) -> str:
    """A name that the command does not take for a flag. Windows reads forward slashes too."""
    return f"./{path.as_posix()}" if str(path).startswith(("-", "~")) else path.as_posix()


def _flag(name: str, value: str) -> list[str]:
    return [f"{name}={value}"] if value.startswith("-") else [name, value]


def joined(words: Sequence[str]) -> Command:
    def line(quoted: Callable[[str], str], words: Sequence[str]) -> str:
        return " ".join(_for_all(word) or quoted(word) for word in words)

    first, *rest = words
    lines = {
        POSIX: line(_for_posix, words),
        # A quoted word is only text there, unless it is called.
        POWERSHELL: "& " * (_for_all(first) != first) + line(_for_powershell, words),
        # It would take the slash in a program's name for the start of a switch.
        CMD: line(_for_cmd, [first.replace("/", "\\"), *rest]),
    }
    return lines if len(set(lines.values())) > 1 else lines[POSIX]


def _for_all(word: str) -> str | None:
    if _PLAIN.fullmatch(word):
        return word
    return f'"{word}"' if printable(word) == word and not _ACTIVE.search(word) else None


def _for_posix(word: str) -> str:
    """Control characters and undecodable bytes would not survive the clipboard, so printf makes them."""
    if printable(word) == word:
        return shlex.quote(word)
    spelled = "".join(
        chr(byte) if bytes([byte]).isalnum() or byte in b"./_, " else f"\\{byte:03o}"
        for byte in os.fsencode(word)
    )
    return f"\"$(printf '{spelled}')\""


def _for_powershell(word: str) -> str:
    escaped = re.sub('[$`"“”„]', r"`\g<0>", word)
    spelled = "".join(each if printable(each) == each else f"$([char]{ord(each)})" for each in escaped)
    return f'"{spelled}"'


def _for_cmd(word: str) -> str:
    """A percent sign can be escaped only outside the quotes. A control character cannot be spelled."""
    pieces = (re.sub(r'(\\+)("|$)', r"\1\1\2", each) for each in printable(word).split("%"))
    return "^%".join(each and '"' + each.replace('"', '""') + '"' for each in pieces)


def _as_typed(job: Job, options: FileOptions) -> Job:
    """A cluster's worker gets absolute paths. The page's own shows which folder was put before them."""
    page, typed = job.batch_page or job.plot, Path(options.plot or "")
    if page is None or not page.anchor or typed.anchor:
        return job
    folder = page.parents[len(typed.parts) - 1]
    paths = {name: path for name, path in vars(job).items() if isinstance(path, Path)}
    inside = {name: path.relative_to(folder) for name, path in paths.items() if path.is_relative_to(folder)}
    return replace(job, **inside)


def _folder_of(path: Path) -> Path:
    """Its folder; for an array inside a Zarr store, that of the store."""
    return next((each for each in reversed(path.parents) if io.is_zarr_name(each)), path).parent


def _seen_from(base: Path | None, path: Path) -> Path | None:
    """None if that would name a folder. Without `base`, it is seen from where the command ran."""
    if base is None and not path.anchor:
        return path
    folder = _folder_of(path)
    return path.relative_to(folder) if folder.resolve() == (base or Path()).resolve() else None


def scrubbed(notes: Iterable[str], job: Job, options: FileOptions) -> list[str]:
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
