"""A page about a `Restoration` that is held in memory."""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float, Real
from jaxbid.report.page import document, entries
from jaxbid.report.page.subject import Commands, Subject
from jaxbid.restore.result import Restoration


def write(
    stream: BinaryIO,
    name: str,
    before: Real[np.ndarray, "..."],
    result: Restoration,
    *,
    channel_axis: int | None = None,
    facts: Mapping[str, str] | None = None,
    other_psfs: Mapping[str, Float[np.ndarray, "..."]] | None = None,
) -> None:
    """`result` is what `deconvolve` made of `before`.

    `facts` adds sentences, by their headings, and `other_psfs` adds PSFs, by their captions.
    """
    letters = list("ZYX"[-(before.ndim - (channel_axis is not None)) :])
    is_rgb = channel_axis is not None and before.shape[channel_axis] == 3
    if channel_axis is not None:
        letters.insert(channel_axis % before.ndim, "S")
    spatial = tuple(position for position, letter in enumerate(letters) if letter != "S")
    grid = result.psf_grid
    subject = Subject(
        name=name,
        picture=io.Picture(before, "".join(letters), colour="rgb" if is_rgb else "grey"),
        restored=result.image,
        std=result.std,
        spatial=spatial,
        psfs=np.asarray(result.psf if grid is None else grid.grid),
        centres=() if grid is None else grid.places(tuple(before.shape[axis] for axis in spatial)),
        status=str(result.status).replace(" ", "_"),
        notes=result.notes,
        gamma=result.gamma,
        noise_std=float(result.noise_std),
        predicted_gain=result.predicted_gain,
        candidates=result.candidates,
        other_psfs=other_psfs or {},
        facts=facts or {},
    )
    commands = Commands(
        how="Add one of these to the call of jaxbid.deconvolve.",
        candidates=[f"candidate={number}" for number in range(1, len(subject.candidates) + 1)],
    )
    document.write(stream, [entries.of_result(subject, commands)])
