"""What the option `plot` shows of a job: a figure, a page of its own, or an entry on its batch's page."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from jaxbid.files import commands
from jaxbid.files.adapter import Restored
from jaxbid.files.jobs import Job
from jaxbid.report import figure, page, summary
from jaxbid.report.page import Entry
from jaxbid.report.summary import Box, Subject


def check_name(path: Path) -> None:
    if not page.is_page_name(path):
        figure.check_name(path)


def write(stream: BinaryIO, path: Path, job: Job, restored: Restored, notes: list[str]) -> None:
    if page.is_page_name(path):
        page.write(stream, [entry(job, restored, notes)])
        return
    psfs = (
        restored.frame_psfs
        if restored.result.frames
        else restored.psf.pixels[(0,) * len(restored.image.psf_axes)]
    )
    panels = figure.panels(
        replace(restored.picture, axes=restored.image.axes.letters),
        restored.result.image,
        restored.result.std,
        restored.grid_stack.first if restored.grid_stack else psfs,
        spatial=restored.image.axes.spatial,
        is_encoded=restored.result.gamma != "linear",
    )
    figure.write(stream, path, panels, job.source.name)


def entry(job: Job, restored: Restored, notes: list[str]) -> Entry:
    """`notes` are those from writing the result."""
    options, grids, frames = restored.options, restored.grid_stack, restored.result.frames
    subject = Subject(
        name=name_of(job),
        picture=replace(restored.picture, axes=restored.image.axes.letters),
        restored=restored.result.image,
        std=restored.result.std,
        spatial=restored.image.axes.spatial,
        psfs=restored.frame_psfs[_reference(restored)]
        if frames
        else grids.psfs
        if grids
        else restored.psf.pixels,
        psf_axes=restored.image.psf_axes,
        centres=grids.centres if grids else (),
        status=restored.status,
        notes=commands.scrubbed([*restored.notes, *job.notes, *notes], job, options),
        gamma=restored.result.gamma,
        noise_std=restored.result.noise_std,
        predicted_gain=restored.predicted_gain,
        candidates=restored.result.candidates,
        region=Box(*options.region) if options.region else None,
        other_psfs={"The PSFs of all frames": restored.frame_psfs} if frames else {},
        facts=_facts(job, restored),
    )
    return page.of_result(subject, commands.for_page(job, restored), job.page_bytes)


def name_of(job: Job) -> str:
    """Files that only happen to lie in a folder, such as the working one, are not named after it."""
    is_named = job.source.name not in ("", "..")
    if job.planes and not (is_named and (not job.source.anchor or commands.inputs_of(job) == (job.source,))):
        return f"{job.planes[0].name} and {len(job.planes) - 1} more"
    return job.source.name or job.source.resolve().name


def _facts(job: Job, restored: Restored) -> dict[str, str]:
    facts = {}
    if restored.options.psf:
        facts["PSF"] = "It was given, and the result can be no better than it."
    if restored.result.candidates and restored.image.psf_axes:
        facts["Candidates"] = "Each channel or frame has its own. Those below are of the first."
    if frames := restored.result.frames:
        used, reference = sum(each.omission is None for each in frames), restored.names[_reference(restored)]
        facts["Burst"] = f"{used} of {len(frames)} frames were used. “Before” is the reference, {reference}."
    if restored.options.strength != 1:
        facts["Strength"] = f"{restored.options.strength:g}, where 1 is usual."
    size = summary.describe_size(restored.image.frame)
    return facts | {"Result": f"{job.output.name}, {size}."}


def _reference(restored: Restored) -> int:
    return [each.is_reference for each in restored.result.frames].index(True)
