"""The commands that restore one job's input again, with one option changed and under new names."""

import itertools
import numbers
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.jobs import Job
from jaxbid.files.options import STRENGTHS
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.reporting import folders, shell
from jaxbid.files.restoring.assembling import RestoredImage
from jaxbid.files.sources import listing
from jaxbid.report.page.subject import Command, Commands

# The outputs are named anew, so that nothing needs to be replaced.
_NOT_KEPT = ("save_psf", "std", "plot", "force", "resume")
_CLUSTER = ("workers", "scheduler")
_MAY_NAME_FILES = ("psf", "mask", "noise_std", "model")


def for_page(job: Job, image: PreparedImage, restored: RestoredImage) -> Commands:
    options, candidates = image.options, len(restored.candidates)
    # A cluster would take a lone file in pieces, and the search might then end with other candidates.
    dropped = _NOT_KEPT + _CLUSTER if isinstance(image.pixels, np.ndarray) else _NOT_KEPT
    kept = {name: value for name, value in options.given.items() if name not in dropped}
    is_spelled = all(_flags(name, value, str) is not None for name, value in kept.items())
    place = _Place(folders.as_typed(job, options))

    def command(tag: str, **changes: Any) -> Command:
        if is_spelled:
            return place.command(tag, kept | changes)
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
        shell=shell.OWN,
        how=place.instructions()
        if is_spelled
        else "Add one of these to the call of jaxbid.restore_file, with other names for the outputs.",
    )


class _Place:
    """Where the commands are to be run: where the first was, or else beside the input."""

    def __init__(self, job: Job) -> None:
        self._job, self._inputs = job, inputs_of(job)
        first = self._inputs[0]
        self._base = None if folders.seen_from(None, first) else folders.holder(first)
        # The names of the files that the commands so far have given no folder.
        self._elsewhere: dict[str, None] = {}

    def command(self, tag: str, given: dict[str, Any]) -> Command:
        return shell.joined(
            [
                "jaxbid" if self._base else shell.program(),
                "deblur",
                *map(self._to_read, self._inputs),
                *(word for name, path in self._outputs(tag).items() for word in (name, shell.operand(path))),
                *(word for name, value in given.items() for word in _flags(name, value, self._value) or ()),
            ]
        )

    def instructions(self) -> str:
        where = f"that holds {self._to_read(self._inputs[0])}" if self._base else "where you ran the first"
        how = f"Run a command in the folder {where}. It writes new files, and replaces none."
        if names := list(self._elsewhere):
            how += f" Replace {folders.UNNAMED} with the folder of {', '.join(names[:3])}"
            how += " and the others." if len(names) > 3 else "."
        return how

    def _to_read(self, path: Path) -> str:
        if seen := folders.seen_from(self._base, path):
            return shell.operand(seen)
        name = path.relative_to(folders.holder(path)).as_posix()
        self._elsewhere[name] = None
        return f"{folders.UNNAMED}/{name}"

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
                seen = folders.seen_from(self._base, path) or Path(path.name)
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
        is_all = set(listing.images_in(job.source, lambda note: None)) == set(job.planes)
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
        return [word for text in texts for word in shell.flag(name, text)]
    if keyword in ("psf", "mask") or not all(isinstance(each, str | numbers.Real) for each in items):
        return None
    if keyword == "memory_limit":
        return [name, f"{float(items[0]) / 1e6:f}MB"]
    if keyword == "noise_std" and items is value:
        return None
    return [name, ",".join(str(each).removesuffix(".0") for each in items)]
