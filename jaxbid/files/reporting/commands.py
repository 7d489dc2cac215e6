"""The commands that restore one job's input again, with one option changed and under new names."""

import itertools
import numbers
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.jobs import Job
from jaxbid.files.options import STRENGTHS
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.reporting import shell
from jaxbid.files.restoring.assembling import RestoredImage
from jaxbid.files.sources import listing
from jaxbid.report.page.subject import Commands

# The outputs are named anew, so that nothing needs to be replaced.
_NOT_KEPT = ("save_psf", "std", "plot", "force", "resume")
_CLUSTER = ("workers", "scheduler")


def for_page(job: Job, image: PreparedImage, restored: RestoredImage) -> Commands:
    options, candidates = image.options, len(restored.candidates)
    # A cluster would take a lone file in pieces, and the search might then end with other candidates.
    dropped = _NOT_KEPT + _CLUSTER if isinstance(image.pixels, np.ndarray) else _NOT_KEPT
    kept = {name: value for name, value in options.given.items() if name not in dropped}
    is_spelled = all(_flags(name, value) is not None for name, value in kept.items())

    def command(tag: str, **changes: Any) -> str:
        if is_spelled:
            return _command(job, tag, kept | changes)
        return ", ".join(f"{name}={value!r}" for name, value in changes.items())

    variants = {}
    for word, factor in (("gentler", 0.5), ("crisper", 2.0)):
        strength = min(max(options.strength * factor, STRENGTHS[0]), STRENGTHS[1])
        # No strength changes a picture that is left as it is.
        if strength != options.strength and restored.predicted_gain != 0:
            variants[f"A {word} result"] = command(word, strength=strength)
    place = uuid.uuid4().hex
    # Another region has other candidates.
    region = command(f"region{place}", region=place, candidate=None) if candidates and is_spelled else ""
    return Commands(
        how="Run a command in the folder where you ran the first. It writes new files, and replaces none."
        if is_spelled
        else "Add one of these to the call of jaxbid.restore_file, with other names for the outputs.",
        candidates=[command(f"candidate{number}", candidate=number) for number in range(1, candidates + 1)],
        variants=variants,
        own_page=command("again") if job.batch_page and is_spelled else None,
        region=region.split(place) if region else (),
    )


def _command(job: Job, tag: str, given: dict[str, Any]) -> str:
    page = job.plot
    if job.batch_page:
        page = job.batch_page.with_stem(f"{job.batch_page.stem}-{job.output.name.replace('.', '-')}")
    named = {"-o": job.output, "--save-psf": job.psf, "--std": job.std, "--plot": page}
    outputs = _free_names({name: path for name, path in named.items() if path}, tag)
    return shell.joined(
        [
            *shell.program(),
            "deblur",
            *map(shell.operand, _inputs(job)),
            *(word for name, path in outputs.items() for word in (name, shell.operand(path))),
            *(word for name, value in given.items() for word in _flags(name, value) or ()),
        ]
    )


def _free_names(paths: dict[str, Path], tag: str) -> dict[str, Path]:
    def tagged(number: int) -> dict[str, Path]:
        ending = f"-{tag}" + f"-{number}" * (number > 1)
        return {name: path.with_name(ending.join(io.split_name(path))) for name, path in paths.items()}

    return next(
        each for each in map(tagged, itertools.count(1)) if not any(map(os.path.lexists, each.values()))
    )


def _inputs(job: Job) -> tuple[Path, ...]:
    """The folder stands for the planes, if it has no other images and gets none."""
    written = (path.resolve().parent for path in (job.output, job.psf, job.std) if path)
    if not job.planes or job.source.resolve() in written:
        return job.inputs
    try:
        is_all = set(listing.images_in(job.source, lambda note: None)) == set(job.planes)
    except (OSError, ValueError):
        is_all = False
    return (job.source,) if is_all else job.planes


def _flags(keyword: str, value: Any) -> list[str] | None:
    """None for what only Python can give, such as an array."""
    name = f"--{keyword.replace('_', '-')}"
    if value is None or isinstance(value, bool):
        return [name] if value else []
    items = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(each, str | os.PathLike) for each in items) and (keyword == "psf" or len(items) == 1):
        return [word for each in items for word in shell.flag(name, os.fsdecode(each))]
    if keyword in ("psf", "mask") or not all(isinstance(each, str | numbers.Real) for each in items):
        return None
    if keyword == "memory_limit":
        return [name, f"{float(items[0]) / 1e6:f}MB"]
    if keyword == "noise_std" and items is value:
        return None
    return [name, ",".join(str(each).removesuffix(".0") for each in items)]
