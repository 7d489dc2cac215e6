"""What the option `plot` shows of a job: a figure, a page of its own, or an entry on its batch's page."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from jaxbid.files import commands
from jaxbid.files.jobs import Job
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.restoring.assembling import RestoredImage
from jaxbid.report import figure, page, summary
from jaxbid.report.page import Entry
from jaxbid.report.summary import Box, Subject


def check_name(path: Path) -> None:
    if not page.is_page_name(path):
        figure.check_name(path)


def write(
    stream: BinaryIO, path: Path, job: Job, image: PreparedImage, restored: RestoredImage, notes: list[str]
) -> None:
    if page.is_page_name(path):
        page.write(stream, [entry(job, image, restored, notes)])
        return
    panels = figure.panels(
        replace(image.picture, axes=image.layout.axes),
        restored.pixels,
        restored.std,
        restored.grids.first if restored.grids else restored.psf.pixels[(0,) * len(image.psf_axes)],
        spatial=image.layout.spatial,
        is_encoded=restored.gamma != "linear",
    )
    figure.write(stream, path, panels, job.source.name)


def entry(job: Job, image: PreparedImage, restored: RestoredImage, notes: list[str]) -> Entry:
    """`notes` are those from writing the result."""
    options, grids, burst = image.options, restored.grids, restored.burst
    subject = Subject(
        name=name_of(job),
        picture=replace(image.picture, axes=image.layout.axes),
        restored=restored.pixels,
        std=restored.std,
        spatial=image.layout.spatial,
        psfs=burst.psfs[burst.reference] if burst else grids.psfs if grids else restored.psf.pixels,
        psf_axes=image.psf_axes,
        centres=grids.centres if grids else (),
        status=restored.status,
        notes=commands.scrubbed([*restored.notes, *job.notes, *notes], job, options),
        gamma=restored.gamma,
        noise_std=restored.noise_std,
        predicted_gain=restored.predicted_gain,
        candidates=restored.candidates,
        region=Box(*options.region) if options.region else None,
        other_psfs={"The PSFs of all frames": burst.psfs} if burst else {},
        facts=_facts(job, image, restored),
    )
    return page.of_result(subject, commands.for_page(job, image, restored), job.page_bytes)


def name_of(job: Job) -> str:
    """Files that only happen to lie in a folder, such as the working one, are not named after it."""
    is_named = job.source.name not in ("", "..")
    if job.planes and not (is_named and (not job.source.anchor or commands.inputs_of(job) == (job.source,))):
        return f"{job.planes[0].name} and {len(job.planes) - 1} more"
    return job.source.name or job.source.resolve().name


def _facts(job: Job, image: PreparedImage, restored: RestoredImage) -> dict[str, str]:
    facts = {}
    if image.psfs:
        facts["PSF"] = "It was given, and the result can be no better than it."
    if restored.candidates and image.psf_axes:
        facts["Candidates"] = "Each channel or frame has its own. Those below are of the first."
    if restored.burst:
        frames = restored.burst.frames
        used = sum(frame["omission"] is None for frame in frames)
        reference = frames[restored.burst.reference]["name"]
        facts["Burst"] = f"{used} of {len(frames)} frames were used. “Before” is the reference, {reference}."
    if image.options.strength != 1:
        facts["Strength"] = f"{image.options.strength:g}, where 1 is usual."
    size = summary.describe_size(image.layout.lengths(image.layout.spatial))
    return facts | {"Result": f"{job.output.name}, {size}."}
